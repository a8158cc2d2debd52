/* specimen.c: forges a pool's metadata, and then uses the pool in every way. */
#include "tests/fuzz/specimen.h"

#include <unistd.h>

#include "fs/members/label.h"
#include "fs/meta/blocks.h"
#include "fs/tree/map.h"
#include "tests/sim/harness.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"

enum {
    AT_CHECKSUM = SECTOR_BYTES - 8,
    ALL_COPIES = 7,
    UPPER_NODE = 0,
    LOWER_NODE = 1
};

uint64_t input_take(struct input *input, size_t bytes)
{
    uint64_t number = 0;
    for (size_t i = 0; i < bytes && input->left; i++) {
        number |= (uint64_t)*input->next << (8 * i);
        input->next++;
        input->left--;
    }
    return number;
}

void input_patch(struct input *input, uint8_t *target, size_t span)
{
    size_t at = (size_t)(input_take(input, 2) % span);
    size_t length = (size_t)(1 + input_take(input, 1) % 8);
    for (size_t i = 0; i < length && at + i < span; i++)
        target[at + i] = (uint8_t)input_take(input, 1);
}

static void read_from_first_disk(struct world *world, const char *name, uint64_t sector,
                                 uint8_t *bytes)
{
    const struct node *file = drive_find(&world->machine->bays[0].drive, name);
    ssize_t got = node_read(file, bytes, SECTOR_BYTES, sector * SECTOR_BYTES, FROM_CACHE);
    require(got == SECTOR_BYTES, "cannot read %s", name);
}

/* Reads the newest root and its pages. They are so few that one lower node holds them all. */
static void load(struct specimen *original)
{
    struct world *world = original->world;
    uint8_t sector[SECTOR_BYTES];
    for (unsigned place = 0; place < ROOT_PLACES; place++) {
        struct root root;
        read_from_first_disk(world, "roots.0", place, sector);
        int error = root_decode(sector, &root);
        require(!error, "the specimen has a bad root");
        if (root_compare(&root, &original->root) > 0)
            original->root = root;
    }
    original->page_count = (size_t)original->root.tree.page_count;
    require(original->page_count < SPECIMEN_MOST_PAGES, "the specimen has too many pages");
    read_from_first_disk(world, "pages.0", block_sector(UPPER_NODE, original->root.tree.top[0]),
                         sector);
    read_from_first_disk(world, "pages.0", block_sector(LOWER_NODE, le64_get(sector)), sector);
    for (size_t page = 0; page < original->page_count; page++)
        read_from_first_disk(world, "pages.0",
                             block_sector(block_of_page(page), le64_get(sector + 8 * page)),
                             original->pages[page]);
}

struct specimen *specimen_new(void)
{
    static struct specimen original, copy;
    if (!original.world) {
        original.world = world_new(1, SPECIMEN_DISKS, &(struct pool_shape){.parity = 1, .rows = 8});
        for (unsigned round = 0; round < 2; round++) {
            world_start(original.world);
            workload_run(original.world, 25);
            world_stop(original.world);
        }
        load(&original);
    }
    write_once_reset();
    copy = original;
    original.world->rng.state = 1;
    copy.world = world_after(original.world, OUTAGE_PROCESS);
    return &copy;
}

void specimen_seal(uint8_t sector[SECTOR_BYTES])
{
    le64_put(sector + AT_CHECKSUM, checksum(sector, AT_CHECKSUM, 0));
}

void specimen_put(struct specimen *specimen, bay_set bays, const char *kind, unsigned copies,
                  uint64_t sector, const uint8_t bytes[SECTOR_BYTES])
{
    EACH_BAY (bay, bays & specimen->world->listed) {
        for_each_bit (copy, copies & ALL_COPIES) {
            char name[DISK_NAME_BYTES];
            copy_name(kind, copy, name);
            struct node *file = drive_find(&specimen->world->machine->bays[bay].drive, name);
            if (file && sector < file->sector_count)
                node_corrupt(file, (size_t)sector, bytes);
        }
    }
}

/* Writes a page or a node to every copy, and returns the entry that its parent needs for it. */
static uint64_t put_block(struct specimen *specimen, uint64_t block, const uint8_t *bytes)
{
    uint64_t entry = block_entry(&specimen->root, block, bytes, 0);
    specimen_put(specimen, ALL_BAYS, "pages", ALL_COPIES, block_sector(block, entry), bytes);
    return entry;
}

/* Each patch names one of the two nodes. Those for the other node are read and thrown away. */
static void patch_node(struct input patches, uint64_t block, uint8_t *node)
{
    uint8_t other[SECTOR_BYTES];
    while (patches.left) {
        uint8_t *target = input_take(&patches, 1) % 2 == block ? node : other;
        input_patch(&patches, target, SECTOR_BYTES);
    }
}

void specimen_put_pages(struct specimen *specimen, struct input node_patches)
{
    uint8_t lower[SECTOR_BYTES] = {0}, upper[SECTOR_BYTES] = {0}, root[SECTOR_BYTES];
    for (size_t page = 0; page < specimen->page_count; page++) {
        uint64_t entry = put_block(specimen, block_of_page(page), specimen->pages[page]);
        le64_put(lower + 8 * page, entry);
    }
    patch_node(node_patches, LOWER_NODE, lower);
    uint64_t lower_entry = put_block(specimen, LOWER_NODE, lower);
    le64_put(upper, lower_entry);
    patch_node(node_patches, UPPER_NODE, upper);
    specimen->root.tree.top[0] = put_block(specimen, UPPER_NODE, upper);
    root_encode(&specimen->root, root);
    for (unsigned place = 0; place < ROOT_PLACES; place++)
        specimen_put(specimen, ALL_BAYS, "roots", ALL_COPIES, place, root);
}

static bool visit_name(void *context, const char *name, const struct tree_entry *entry,
                       uint64_t cookie)
{
    (void)context, (void)entry, (void)cookie;
    require(strlen(name) <= TREE_NAME_MAX, "a listed name is too long");
    return true;
}

static int visit_piece(void *context, const struct map_piece *piece)
{
    (void)context;
    require(piece->column < piece->width && piece->width <= MAX_WIDTH, "a piece is off the map");
    return 0;
}

static void visit_damage(void *context, const char *path, const struct damaged_range *ranges,
                         size_t range_count)
{
    (void)context;
    require(path[0] && (ranges || !range_count), "a damaged file has no name");
}

static void read_file(struct pool *pool, uint64_t inode)
{
    static char bytes[TREE_IO_MAX];
    struct tree_entry entry;
    tree_getattr(pool, inode, &entry);
    tree_lookup(pool, inode, "..", &entry);
    tree_list(pool, inode, 0, LIST_NAMES_AND_ATTRIBUTES, visit_name, NULL);
    tree_read(pool, inode, 0, bytes, sizeof bytes);
    tree_seek(pool, inode, 0, SEEK_HOLE);
    tree_readlink(pool, inode, bytes);
    tree_listxattr(pool, inode, XATTRS_ALL, bytes, TREE_XATTR_LIST_MAX);
    tree_getxattr(pool, inode, MODEL_XATTR, bytes, TREE_XATTR_VALUE_MAX);
    map_file(pool, inode, visit_piece, NULL);
}

static void change_file(struct pool *pool, const struct model_name *name, unsigned number)
{
    static const uint8_t bytes[5000] = {1};
    struct tree_entry entry;
    switch (number % 5) {
    case 0:
        tree_write(pool, name->inode, 100, bytes, sizeof bytes);
        tree_clone(pool, name->inode, 0, name->inode, MIB, 20000);
        break;
    case 1:
        tree_setattr(pool, name->inode, &(struct stat){.st_size = 50}, TREE_SET_SIZE, &entry);
        break;
    case 2:
        tree_rename(pool, name->parent, name->text, TOP_DIRECTORY, "moved", 0);
        break;
    case 3:
        tree_make(pool, name->parent, "new", &(struct tree_new){.mode = S_IFDIR | 0700}, &entry);
        break;
    default:
        tree_unlink(pool, name->parent, name->text);
        tree_forget(pool, name->inode);
    }
}

void specimen_exercise(struct specimen *specimen)
{
    struct world *world = specimen->world;
    const struct model *model = world_model(world);
    int error = world_try_open(world, POOL_WRITE);
    if (!error) {
        struct scrub_options options = {.repair = true, .damaged_file = visit_damage};
        struct scrub_report report;
        struct statvfs space;
        uint64_t reclaimed_bytes;
        for (unsigned i = 0; i < model->file_count; i++)
            read_file(world->pool, model->files[i].inode);
        for (unsigned i = 0; i < model->name_count; i++)
            change_file(world->pool, &model->names[i], i);
        tree_statfs(world->pool, &space);
        upkeep_scrub(world->upkeep, &options, &report, &last_problem);
        upkeep_compact(world->upkeep, &reclaimed_bytes, &last_problem);
        world_try_stop(world);
    }
    world_free(world);
}
