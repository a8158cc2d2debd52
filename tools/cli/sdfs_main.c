/* sdfs_main.c: sdfs, which makes, mounts and changes pools: its subcommands and their help. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "tools/cli/cli.h"
#include "tools/cli/sdfs.h"

#define POOL_HELP "POOL is a mount point, or the pool's directories.\n"
#define DISK_HELP "DISK is a directory, or the id that `sdfs status` shows.\n"
#define AGAIN_HELP                                                                                 \
    "After Ctrl-C, the same command finishes it. After an unmount or a crash, so does\n"           \
    "the next mount.\n"
#define SHAPE_HELP                                                                                 \
    "  --parity M   how many disks may be lost: 1, 2 or 3 (1 in a new pool)\n"                     \
    "  --width N    disks in a stripe, up to 32, or auto: as many as have room\n"                  \
    "  --code CODE  gf8 (in a new pool), or ring, which uses only XOR\n"                           \
    "  --rows R     rows in a stripe, or auto: the most that the code allows.\n"                   \
    "               Fewer rows survive more bad sectors and take more space\n"

static const struct subcommand SUBCOMMANDS[] = {
    {"create", subcommand_create, "[OPTION...] DIR...",
     "Make a pool of empty directories, one a disk",
     "The pool survives the loss of any M disks and 2 more sectors in each stripe.\n\n" SHAPE_HELP
     "  --dry-run    say what would be made, and change nothing\n",
     "--parity 1 /mnt/disk1 /mnt/disk2 /mnt/disk3"},
    {"mount", subcommand_mount, "[-f] [-o OPTIONS] DIR... MNT", "Mount a pool",
     "Returns once the mount works. List the disks in any order, lost ones or not.\n"
     "A mounted pool heals itself: it takes back disks that return, repairs known\n"
     "damage, and finishes jobs that were interrupted.\n\n"
     "  -f  stay in the foreground, and log to standard error\n"
     "  -o  options, joined by commas; the usual ones of mount(8), and:\n"
     "      ro                    write nothing to the disks\n"
     "      degraded              write even without a majority of the disks\n"
     "      noheal                take back no disk and resume no job unless asked\n"
     "      allow_other           let other users in, as permissions allow\n"
     "      cache_size=SIZE       memory for metadata (32M)\n"
     "      commit=SECONDS        the longest that a change stays unsaved (5)\n"
     "      disk_timeout=SECONDS  how long a commit waits for a silent disk (30)\n"
     "      on_event=PROGRAM      run PROGRAM when the pool needs attention\n"
     "      log=FILE              log to FILE in place of syslog\n",
     "-o allow_other /mnt/disk1 /mnt/disk2 /mnt/disk3 /mnt/pool"},
    {"unmount", subcommand_unmount, "MNT", "Unmount a pool",
     "Returns once everything is saved and the disks are free. Also clears away a\n"
     "mount whose daemon has died.\n",
     "/mnt/pool"},
    {"status", subcommand_status, "[--json | --prometheus] POOL",
     "Show a pool's health, its disks and what to do next",
     POOL_HELP "Exits with 0 only if the pool is healthy.\n\n"
               "  --json        print it as JSON\n"
               "  --prometheus  print it as Prometheus metrics\n",
     "/mnt/pool"},
    {"add", subcommand_add, "DIR POOL", "Add a disk",
     "DIR must be empty. Its space can be used at once; `sdfs reshape` spreads the\n"
     "older data over it too. If DIR is a disk that is being removed or replaced, this\n"
     "calls that off.\n" POOL_HELP,
     "/mnt/disk4 /mnt/pool"},
    {"remove", subcommand_remove, "DISK POOL", "Move all data off a disk, and retire it",
     "The disk may be lost. The others must be able to hold the data and its parity.\n"
     "To call it off, add the disk again with `sdfs add`.\n" AGAIN_HELP DISK_HELP POOL_HELP,
     "/mnt/disk2 /mnt/pool"},
    {"replace", subcommand_replace, "DISK DIR POOL",
     "Rebuild a disk in an empty directory, and retire it",
     "The disk may be lost; what can still be read from it is used. To call it off,\n"
     "remove the new disk with `sdfs remove`, or add the old one with `sdfs add`.\n" AGAIN_HELP
         DISK_HELP POOL_HELP,
     "/mnt/disk2 /mnt/disk5 /mnt/pool"},
    {"reshape", subcommand_reshape, "[OPTION...] POOL",
     "Rewrite the data with another parity or width",
     "With no option, it brings older data to the present shape and evens out the\n"
     "disks.\n" AGAIN_HELP POOL_HELP "\n" SHAPE_HELP,
     "--parity 2 /mnt/pool"},
    {"compact", subcommand_compact, "POOL", "Reclaim the space of deleted data now",
     "A mounted pool also does this by itself, a little at a time.\n" AGAIN_HELP POOL_HELP,
     "/mnt/pool"},
    {"extract", subcommand_extract, "--to DEST [--only PATH] DIR...",
     "Copy the files out of a pool without mounting it",
     "Writes nothing to the disks. A damaged file is saved with zeros in place of its\n"
     "lost ranges, which are listed; the exit status is then 1.\n\n"
     "  --to DEST    a new or empty directory\n"
     "  --only PATH  just this file or directory, from the top of the pool\n",
     "--to /mnt/rescue --only /photos /mnt/disk1 /mnt/disk3"},
    {"map", subcommand_map, "[--json] FILE | --metadata [--json] POOL",
     "Show where on the disks a file lies",
     "FILE is in a mounted pool. Sectors are 4096 bytes, counted within a shard file.\n\n"
     "  --json      print it as JSON, with every shard of each stripe\n"
     "  --metadata  show the pool's labels, newest root and first page instead\n",
     "/mnt/pool/photos/cat.jpg"},
    {0},
};

static const struct program PROGRAM = {
    .name = "sdfs",
    .summary = "Pools directories on several disks into one filesystem that survives the loss of\n"
               "whole disks and of sectors besides. To check or repair one, see sdfs-scrub.",
    .details = "Example:\n"
               "  sdfs create /mnt/disk1 /mnt/disk2 /mnt/disk3\n"
               "  sdfs mount /mnt/disk1 /mnt/disk2 /mnt/disk3 /mnt/pool\n",
    .subcommands = SUBCOMMANDS,
    .failure_status = EXIT_FAILURE,
    .usage_status = 2,
    .hint = "To check or repair a pool, use sdfs-scrub",
};

/* umount(8) runs this program under another name, and passes its exit status on. The one command
 * is named so that the usage reads as the helper is called: "umount.fuse.sdfs MNT [-f]...". */
static const struct subcommand UMOUNT_COMMAND[] = {
    {"MNT", subcommand_umount_helper, "[-flrv] [-N NAMESPACE]",
     "Unmount a pool on behalf of umount(8)",
     "Returns once everything is saved and the disks are free.\n\n"
     "  -f  unmount even if it is busy or the daemon is silent; open files then fail\n"
     "  -l  detach it even if it is busy; open files go on working\n"
     "  -r  if it is busy, make it read-only\n"
     "  -v  say what was done\n"
     "  -N  act in the mount namespace that this file stands for\n",
     "-l"},
    {0},
};

static const struct program UMOUNT_HELPER = {.name = "umount.fuse.sdfs",
                                             .subcommands = UMOUNT_COMMAND,
                                             .failure_status = 32,
                                             .usage_status = 1};

/* Runs a command that the command line does not name. */
static int run_implied(const struct program *program, const char *command, int argc, char **argv)
{
    char **longer = calloc((size_t)argc + 2, sizeof *longer);
    if (!longer)
        return program->failure_status;
    longer[0] = argv[0];
    longer[1] = (char *)command;
    memcpy(longer + 2, argv + 1, (size_t)(argc - 1) * sizeof *argv);
    int status = cli_main(program, argc + 1, longer);
    free(longer);
    return status;
}

int main(int argc, char **argv)
{
    if (strcmp(program_invocation_short_name, UMOUNT_HELPER.name) == 0)
        return run_implied(&UMOUNT_HELPER, UMOUNT_COMMAND->name, argc, argv);
    /* For fstab, mount(8) runs "sdfs A:B:C MNT -o OPTIONS". */
    if (argc >= 3 && strpbrk(argv[1], "/:"))
        return run_implied(&PROGRAM, "mount", argc, argv);
    return cli_main(&PROGRAM, argc, argv);
}
