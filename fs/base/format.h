/* format.h: the sizes and limits that every layer shares. See docs/format.md. */
#pragma once

#define KIB (1ULL << 10)
#define MIB (1ULL << 20)
#define GIB (1ULL << 30)

enum {
    FORMAT_VERSION = 2, /* is what this program writes; it reads every version from 1 on */
    SECTOR_BYTES = 4096,
    POOL_ID_BYTES = 16,
    MAX_DISKS = 64,
    MAX_WIDTH = 32,
    MAX_PARITY = 3,
    MAX_COPIES = 3, /* of labels, roots or pages on one disk */
};

enum code_kind {
    CODE_GF8,
    CODE_RING,
    CODE_KINDS
};

/* How new segments are made. */
struct pool_shape {
    unsigned parity;
    unsigned width; /* 0: as many disks as have room */
    unsigned rows;  /* 0: the most that the code allows */
    enum code_kind code;
};
