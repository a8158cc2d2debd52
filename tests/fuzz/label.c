/* label.c: labels with valid checksums and any contents, in any of their copies. */
#include "fs/members/label.h"

#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/specimen.h"

enum {
    USED_BYTES = 48
};

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    struct input input = {bytes, size};
    struct specimen *specimen = specimen_new();
    while (input.left) {
        bay_set bays = (bay_set)input_take(&input, 1);
        unsigned copies = (unsigned)input_take(&input, 1);
        struct label label = {
            .format_version = FORMAT_VERSION,
            .disk_id = specimen->root.members[input_take(&input, 1) % SPECIMEN_DISKS].id};
        uint8_t sector[SECTOR_BYTES];
        memcpy(label.pool_id, specimen->root.pool_id, POOL_ID_BYTES);
        label_encode(&label, sector);
        input_patch(&input, sector, USED_BYTES);
        specimen_seal(sector);
        specimen_put(specimen, bays, "label", copies, 0, sector);
    }
    specimen_exercise(specimen);
    return 0;
}
