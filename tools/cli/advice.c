/* advice.c: the end of each message that tells the user what to run.
 *
 * Each text continues a sentence about what is wrong. Search for the trouble's name to find it. */
#include "tools/cli/advice.h"

const char *advice_for(enum trouble trouble)
{
    switch (trouble) {
    case TROUBLE_NO_POOL:
        return "; check that the drives are mounted, or make a pool with `sdfs create`";
    case TROUBLE_POOL_UNFINISHED:
        return "; empty its directories and run `sdfs create` again";
    case TROUBLE_POOL_SPLIT:
        return ". Mount each half alone with -o ro and copy out what you need; then empty the "
               "directories of the half to give up, and run `sdfs-scrub repair`";
    case TROUBLE_NO_MAJORITY:
        return ", or if they are gone for good mount with -o degraded";
    case TROUBLE_OPENED_READ_ONLY:
        return "; mount it without -o ro";
    case TROUBLE_NEARLY_FULL:
        return "; delete files, or add a disk with `sdfs add`";
    case TROUBLE_CROWDED_OUT:
        return "; delete some of that data, or move it to another drive";
    case TROUBLE_DATA_LOST:
        return "; `sdfs-scrub check` names the files";
    case TROUBLE_DISK_MISSING:
        return "; bring it back, or put an empty drive there and run `sdfs-scrub repair`";
    case TROUBLE_DISK_STALE:
        return " until it is brought up to date. A mounted pool does that by itself, and so does "
               "`sdfs-scrub repair`";
    case TROUBLE_DISK_LATE:
        return " until it answers. A mounted pool then takes it back, and so does `sdfs-scrub "
               "repair`";
    case TROUBLE_DISK_DEAD:
        return ". Unmount that drive and mount it again. A mounted pool then takes it back, and so "
               "does `sdfs-scrub repair`";
    case TROUBLE_BUSY:
        return "; wait for it, or stop it with `sdfs-scrub cancel`";
    case TROUBLE_SEE_STATUS:
        return "; see `sdfs status`";
    case TROUBLE_PUT_RIGHT_FIRST:
        return "; see `sdfs status`, and put that right first";
    case TROUBLE_REPAIR_FIRST:
        return "; run `sdfs-scrub repair` first";
    case TROUBLE_JOB_NEEDS_LATE_DISK:
        return ". `sdfs status` names the disk: run this again when it answers, or if it is dead, "
               "mount the pool without it";
    case TROUBLE_NO_SUCH_DISK:
        return "; `sdfs status` lists them";
    case TROUBLE_TOO_FEW_DISKS:
        return "; add a disk first, or use `sdfs replace`";
    case TROUBLE_SUCCESSOR_TOO_SMALL:
        return "; choose a larger one, or use `sdfs add` and then `sdfs remove`";
    case TROUBLE_DRIVE_NOT_MOUNTED:
        return "; mount the drive, or use `sdfs replace` with another directory";
    case TROUBLE_REPLACEMENT_UNFINISHED:
        return "; `sdfs status` says how to finish it or call it off";
    case TROUBLE_NEWCOMER_FAILED:
        return "; put it right and add it again, or take it out with `sdfs remove`";
    case TROUBLE_HEIR_FAILED:
        return "; put it right and run this again, or replace it in turn. `sdfs status` gives the "
               "commands";
    case TROUBLE_DISK_STILL_NEEDED:
        return "; bring back or replace any disk that is out, run `sdfs-scrub repair`, and then "
               "this again";
    case TROUBLE_LOSS_HOLDS_DISK:
        return "; bring back any disk that is out. If none can be, restore or delete the "
               "files that `sdfs-scrub repair` lists, and run this again";
    case TROUBLE_LABELS_LOST:
        return "; give `sdfs replace` another directory, and empty this one only after that";
    case TROUBLE_FORMER_DISK_NEEDED:
        return "; list it with them and run `sdfs-scrub repair`";
    }
    return "";
}
