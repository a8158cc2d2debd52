/* pages.c: a page tree whose checksums hold, over nodes and pages with any contents. */
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/specimen.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    struct input input = {bytes, size};
    struct specimen *specimen = specimen_new();
    unsigned choice = (unsigned)input_take(&input, 1);
    if (choice % 8 == 1)
        specimen->root.tree.page_count = input_take(&input, 1 + choice / 8 % 4);
    uint64_t patches = input_take(&input, 1) % 16;
    for (uint64_t i = 0; i < patches; i++) {
        uint8_t *page = specimen->pages[input_take(&input, 1) % specimen->page_count];
        /* SQLite keeps a page's header at its start, and its records at its end. */
        size_t span = input_take(&input, 1) % 2 ? SECTOR_BYTES : 256;
        size_t start = input_take(&input, 1) % 2 ? SECTOR_BYTES - span : 0;
        input_patch(&input, page + start, span);
    }
    specimen_put_pages(specimen, input);
    specimen_exercise(specimen);
    return 0;
}
