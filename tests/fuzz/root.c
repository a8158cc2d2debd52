/* root.c: roots with valid checksums and any contents, the same on all disks or not. */
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/specimen.h"

/* The header and the first few members, where most of the meaning is. */
enum {
    HEAD_BYTES = 256
};

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    struct input input = {bytes, size};
    struct specimen *specimen = specimen_new();
    uint8_t sector[SECTOR_BYTES];
    root_encode(&specimen->root, sector);
    while (input.left) {
        /* The low bits name bays to leave out, bits 4 and 5 places to leave out, and the top bit
         * lets the patch fall anywhere in the root. */
        unsigned choice = (unsigned)input_take(&input, 1);
        input_patch(&input, sector, choice & 0x80 ? SECTOR_BYTES : HEAD_BYTES);
        specimen_seal(sector);
        for (unsigned place = 0; place < ROOT_PLACES; place++)
            if (!(choice & (0x10U << place)))
                specimen_put(specimen, ~choice, "roots", ~0U, place, sector);
    }
    specimen_exercise(specimen);
    return 0;
}
