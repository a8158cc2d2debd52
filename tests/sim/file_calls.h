/* file_calls.h: the simulated machine's system calls on files and folders. */
#pragma once
#include "fs/disk/host.h"

/* Sets those functions of `host`, whose context must be a `struct machine`. */
void file_calls_install(struct host *host);
