/* mount_options.h: parses the options that follow `sdfs mount -o`, or that stand in fstab. */
#pragma once
#include "fs/pool/pool.h"

/* Start with mount_options_default, and end with mount_options_free. */
struct mount_options {
    struct pool_options pool;

    /* These become the fields of the same names in `struct daemon_options`. */
    char *fuse_options;
    char *on_event;
    char *log_path;
};

struct mount_options mount_options_default(void);

/* Applies a list of options that are joined by commas. Of two that contradict each other, the later
 * wins. Exits on a usage error. */
void mount_options_parse(struct mount_options *options, const char *list);

void mount_options_free(struct mount_options *options);
