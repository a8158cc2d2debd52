/* history.c: gives a history its key, and prints it. */
#include "tests/states/history.h"

#include <stdio.h>

#include "tests/states/search.h"

enum {
    ROOTS = HISTORY_DISKS + 1 /* the program has one too */
};

static struct version version_of(struct stamp stamp)
{
    return (struct version){.epoch = (uint64_t)stamp.number << 32 | stamp.luck,
                            .generation = stamp.generation};
}

void stored_root_expand(const struct stored_root *stored, struct root *out)
{
    small_root_expand(&stored->small, out);
    out->version = version_of(stored->version);
    out->claim = stored->claim;
    /* A free slot's version is ignored by the product, and stands for the database here. */
    for_each_bit (disk, stored->small.is.members | stored->retired)
        out->members[disk].last = version_of(stored->last[disk]);
}

/* ---- The key ----
 *
 * Generations are only ever compared, so each counts by its rank. Disks count in the order of some
 * facts that do not depend on their names, so most histories that differ only in names get one key.
 * Commits count only by which roots contain them. */

struct naming {
    uint64_t generations; /* a bit for each that occurs */
    unsigned order[HISTORY_DISKS], place[HISTORY_DISKS];
    unsigned count;
};

static uint64_t stamp_key(const struct naming *naming, struct stamp stamp)
{
    unsigned rank = count_bits(naming->generations & (bit(stamp.generation) - 1));
    return (uint64_t)stamp.number << 16 | (uint64_t)stamp.luck << 8 | rank;
}

/* Returns what a root says of a disk, but for its heir. */
static uint64_t member_key(const struct naming *naming, const struct stored_root *root,
                           unsigned disk)
{
    const struct small_root *small = &root->small;
    uint64_t key = stamp_key(naming, root->last[disk]);
    key = key << 1 | has_bit(root->retired, disk);
    key = key << 1 | has_bit(small->is.leaving, disk);
    key = key << 1 | has_bit(small->is.joining, disk);
    return key << 1 | has_bit(small->is.vote_changes, disk);
}

static void name_disks(const struct history *history, const struct stored_root *const roots[ROOTS],
                       struct naming *naming)
{
    uint64_t facts[HISTORY_DISKS];
    for_each_bit (disk, history->used) {
        const struct stored_root *own = roots[disk];
        uint64_t fact = stamp_key(naming, own->version) << 8 | own->claim;
        fact = fact << 1 | has_bit(history->program.writing, disk);
        for (unsigned i = 0; i < ROOTS; i++)
            if (has_bit(roots[i]->small.is.members | roots[i]->retired, disk))
                fact += key_mix(0, member_key(naming, roots[i], disk));
        facts[disk] = fact;

        unsigned place = naming->count++;
        for (; place > 0 && facts[naming->order[place - 1]] > fact; place--)
            naming->order[place] = naming->order[place - 1];
        naming->order[place] = disk;
    }
    for (unsigned place = 0; place < naming->count; place++)
        naming->place[naming->order[place]] = place;
}

static uint64_t root_key(const struct naming *naming, const struct stored_root *root)
{
    uint64_t key = key_mix(stamp_key(naming, root->version), root->claim);
    for_each_bit (disk, root->small.is.members | root->retired) {
        unsigned heir = has_bit(root->retired, disk) ? disk : root->small.heir[disk];
        uint64_t places = naming->place[disk] * HISTORY_DISKS + naming->place[heir];
        key += key_mix(0, member_key(naming, root, disk) << 8 | places);
    }
    return key;
}

/* Returns a bit for each pair of roots, which says whether one has a commit that the other lacks.
 */
static uint64_t commits_key(const struct history *history, const struct naming *naming)
{
    uint32_t commits[ROOTS];
    for (unsigned place = 0; place < naming->count; place++)
        commits[place] = history->disks[naming->order[place]].commits;
    commits[naming->count] = history->program.root.commits;
    uint64_t key = 0;
    for (unsigned i = 0; i <= naming->count; i++)
        for (unsigned j = 0; j <= naming->count; j++)
            key = key << 1 | ((commits[i] & ~commits[j]) != 0);
    return key;
}

uint64_t history_key(const void *state)
{
    const struct history *history = state;
    const struct program *program = &history->program;
    const struct stored_root *roots[ROOTS];
    struct naming naming = {0};
    for (unsigned i = 0; i < ROOTS; i++) {
        roots[i] = i < HISTORY_DISKS ? &history->disks[i] : &program->root;
        naming.generations |= bit(roots[i]->version.generation);
        for_each_bit (disk, roots[i]->small.is.members | roots[i]->retired)
            naming.generations |= bit(roots[i]->last[disk].generation);
    }
    name_disks(history, roots, &naming);

    uint64_t flags = program->phase;
    flags = flags << 1 | program->is_degraded;
    flags = flags << 1 | history->has_waived;
    uint64_t key = key_mix(commits_key(history, &naming), root_key(&naming, &program->root));
    for (unsigned place = 0; place < naming.count; place++) {
        unsigned disk = naming.order[place];
        key = key_mix(key, root_key(&naming, roots[disk]));
        flags = flags << 1 | has_bit(program->writing, disk);
        flags = flags << 1 | has_bit(history->wiped, disk);
    }
    return key_mix(key, flags);
}

/* ---- Printing ---- */

static void print_root(const struct stored_root *stored)
{
    struct root root;
    stored_root_expand(stored, &root);
    printf(" %u/%u.%u claim=%u commits=%#x", stored->version.number, stored->version.luck,
           stored->version.generation, stored->claim, stored->commits);
    print_disks("recipients", root_recipients(&root));
    struct small_root small = stored->small;
    small.is.pursued = 0;
    small_root_print(&small);
    putchar('\n');
}

void history_print(const void *state)
{
    const struct history *history = state;
    for_each_bit (disk, history->used) {
        printf("    on %c:", 'A' + (int)disk);
        print_root(&history->disks[disk]);
    }
    if (history->program.phase == PHASE_CLOSED)
        return;
    printf("    program:");
    print_disks("writing", history->program.writing);
    print_root(&history->program.root);
}
