/* request.c: any bytes on the control socket are refused, or mean a request that encodes back. */
#include "fs/control/request.h"

#include <stdlib.h>
#include <string.h>

#include "tests/fuzz/fuzz.h"
#include "tests/sim/harness.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    static struct request first, second;
    struct problem problem = {""};
    int error = request_parse(bytes, size, &first, &problem);
    if (error) {
        require(problem.text[0], "a refusal gives no reason");
        return 0;
    }
    require(first.command < COMMAND_COUNT && first.shape.code < CODE_KINDS &&
                memchr(first.disk, 0, PATH_MAX) && memchr(first.directory, 0, PATH_MAX),
            "a request is out of range");

    json_t *object = request_encode(&first);
    char *text = json_dumps(object, JSON_COMPACT);
    require(text, "a request cannot be encoded");
    error = request_parse(text, strlen(text), &second, &problem);
    require(!error, "an encoded request is refused");
    require(first.command == second.command && !strcmp(first.disk, second.disk) &&
                !strcmp(first.directory, second.directory) && first.inode == second.inode &&
                first.limit_bytes_per_s == second.limit_bytes_per_s &&
                first.older_than_s == second.older_than_s &&
                first.shape_fields == second.shape_fields &&
                !memcmp(&first.shape, &second.shape, sizeof first.shape),
            "a request changes on its way back");
    free(text);
    json_decref(object);
    return 0;
}
