/* coder.c: makes the codes for a shape of stripe. */
#include "fs/store/coder.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/base/error.h"

enum {
    GF8_WORD_BITS = 8
};

static void free_coder(struct coder *coder)
{
    if (coder->stripe)
        sd_code_free(coder->stripe);
    if (coder->row)
        sd_code_free(coder->row);
    free(coder);
}

static int make_codes(struct coder *coder)
{
    const struct stripe_shape *shape = &coder->shape;
    struct sd_params stripe = {
        .n = shape->width,
        .m = shape->parity,
        .s = SECTOR_PARITY,
        .r = shape->rows,
        .w = shape->code == CODE_GF8 ? GF8_WORD_BITS : 0,
        .p = shape->code == CODE_RING ? RING_PRIME : 0,
    };
    TRY(sd_code_new(&stripe, &coder->stripe));

    struct sd_params row = stripe;
    row.s = 0;
    row.r = 1;
    return sd_code_new(&row, &coder->row);
}

int coder_get(struct coder **list, const struct stripe_shape *shape, const struct coder **out)
{
    for (const struct coder *known = *list; known; known = known->next) {
        if (shape_equals(&known->shape, shape)) {
            *out = known;
            return 0;
        }
    }

    struct coder *coder = calloc(1, sizeof *coder);
    if (!coder)
        return -ENOMEM;
    coder->shape = *shape;
    int result = make_codes(coder);
    if (result) {
        free_coder(coder);
        return result;
    }
    coder->next = *list;
    *list = coder;
    *out = coder;
    return 0;
}

void coder_free_list(struct coder *list)
{
    while (list) {
        struct coder *next = list->next;
        free_coder(list);
        list = next;
    }
}
