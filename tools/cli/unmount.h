/* unmount.h: unmounts a pool, and waits until all is durable and its disks are free. */
#pragma once
#include "fs/base/problem.h"

enum unmount_mode {
    UNMOUNT_PLAIN,        /* refuses if the mount is busy or the daemon does not answer */
    UNMOUNT_OR_READ_ONLY, /* the same, but makes a busy mount read-only */
    UNMOUNT_LAZY,         /* detaches it in both cases; open files go on working */
    UNMOUNT_FORCED,       /* cuts the daemon off too, and gives it only a second to report */
};

enum unmount_outcome {
    UNMOUNT_DONE,   /* with a warning, if it is not known that all was saved */
    UNMOUNT_IN_USE, /* unmounted and saved, but a bind mount or an open file keeps the pool open */
    UNMOUNT_MADE_READ_ONLY, /* and saved */
    UNMOUNT_FAILED,         /* not unmounted, or the last commit failed */
};

/* `problem` explains UNMOUNT_IN_USE and UNMOUNT_FAILED. Call it once in a process, as it may leave
 * a thread behind. */
enum unmount_outcome unmount_pool(const char *path, enum unmount_mode mode,
                                  struct problem *problem);
