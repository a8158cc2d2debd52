/* coder.h: the erasure codes for each shape of stripe, which all segments of that shape share. */
#pragma once
#include "codec/sdcode.h"
#include "fs/store/geometry.h"

/* A coder never changes once it is made, so it may be used without any lock. */
struct coder {
    struct stripe_shape shape;
    struct sd_code *stripe; /* the Sector-Disk code of a whole stripe */
    struct sd_code *row;    /* the code of one row alone, which is cheaper to decode */
    struct coder *next;
};

/* Finds the coder for a valid shape in a list, or makes it and adds it there. The list owns it. */
int coder_get(struct coder **list, const struct stripe_shape *shape, const struct coder **out);
void coder_free_list(struct coder *list);
