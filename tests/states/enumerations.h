/* enumerations.h: the two searches. Each starts from a new pool, and returns its number of states.
 */
#pragma once
#include <stddef.h>

size_t enumerate_worlds(unsigned disks, unsigned parity, unsigned most_events);
size_t enumerate_histories(unsigned disks, unsigned parity, unsigned most_events);
