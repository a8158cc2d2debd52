/* example.c: loses a disk and two more sectors, and gets them back.
 *
 *     cc example.c $(pkg-config --cflags --libs sdcode) */
#include <sdcode.h>
#include <stdio.h>
#include <string.h>

enum {
    DISKS = 5,
    ROWS = 3,
    SECTORS = DISKS * ROWS,
    BYTES = 4096
};

int main(void)
{
    static uint8_t stripe[SECTORS][BYTES];
    uint8_t *sectors[SECTORS];
    for (int i = 0; i < SECTORS; i++) {
        sectors[i] = stripe[i];
        snprintf((char *)stripe[i], BYTES, "row %d of disk %d", i / DISKS, i % DISKS);
    }

    struct sd_params params = {.n = DISKS, .m = 1, .s = 2, .r = ROWS, .w = 8};
    struct sd_code *code = NULL;
    int error = sd_code_new(&params, &code);
    if (!error)
        error = sd_encode(code, ROWS, sectors, BYTES);

    /* All of disk 1, and sectors 0 and 8. */
    bool erased[SECTORS];
    for (int i = 0; i < SECTORS; i++) {
        erased[i] = i % DISKS == 1 || i == 0 || i == 8;
        if (erased[i])
            memset(stripe[i], 0, BYTES);
    }

    struct sd_plan *plan = NULL;
    if (!error)
        error = sd_plan_new(code, ROWS, erased, &plan);
    if (!error)
        error = sd_decode(plan, sectors, BYTES);
    for (unsigned i = 0; !error && i < SECTORS; i++)
        if (erased[i] && sd_plan_knows(plan, i))
            printf("recovered %s\n", (char *)stripe[i]);
    if (error)
        fprintf(stderr, "example: %s\n", strerror(-error));

    sd_plan_free(plan);
    sd_code_free(code);
    return error != 0;
}
