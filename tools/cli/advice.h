/* advice.h: which command or option puts a trouble right. */
#pragma once
#include "fs/disk/host.h"

/* This is the `advice_for` of every host that the tools make. */
const char *advice_for(enum trouble trouble);
