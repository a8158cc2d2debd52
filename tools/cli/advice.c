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
    case TROUBLE_DATA_LOST:
        return "; `sdfs-scrub check` names the files";
    case TROUBLE_DISK_MISSING:
        return "; bring it back, or put an empty drive there and run `sdfs-scrub repair`";
    case TROUBLE_DISK_STALE:
        return " until `sdfs-scrub repair` brings it up to date";
    case TROUBLE_DISK_LATE_AT_OPENING:
        return "; once it answers, run `sdfs-scrub repair`";
    case TROUBLE_DISK_LEFT_OUT:
        return " until `sdfs-scrub repair` takes it back";
    case TROUBLE_DISK_DEAD:
        return ". Unmount that drive, mount it again, and run `sdfs-scrub repair`";
    }
    return "";
}
