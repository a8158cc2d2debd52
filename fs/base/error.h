/* error.h: passes errors up. A function that can fail returns 0 or a negative errno value. */
#pragma once

/* Returns from the calling function if `call` fails. Use it only where nothing has to be released
 * or unlocked first. */
#define TRY(call)                                                                                  \
    do {                                                                                           \
        int try_result = (call);                                                                   \
        if (try_result != 0)                                                                       \
            return try_result;                                                                     \
    } while (0)
