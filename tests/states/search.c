/* search.c: keeps the states in the order of their discovery, which is also the queue. */
#include "tests/states/search.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fs/base/bits.h"

enum {
    FIRST_CAPACITY = 1024
};

/* How a state was first reached. */
struct arrival {
    const char *move;
    uint32_t parent, disks;
};

static struct search {
    const struct model *model;
    uint8_t *states;
    struct arrival *arrivals;
    size_t count, capacity;
    size_t visiting;

    uint64_t *keys; /* a table with open addressing, in which 0 marks a free place */
    size_t key_count, key_capacity;
} search;

static void *require_memory(void *memory)
{
    if (!memory) {
        fputs("memory ran out; choose a lower bound\n", stderr);
        exit(2);
    }
    return memory;
}

/* ---- The visited set ---- */

static uint64_t *place_of(uint64_t key)
{
    size_t index = key & (search.key_capacity - 1);
    while (search.keys[index] != 0 && search.keys[index] != key)
        index = (index + 1) & (search.key_capacity - 1);
    return &search.keys[index];
}

static void grow_keys(void)
{
    uint64_t *old = search.keys;
    size_t old_capacity = search.key_capacity;
    search.key_capacity = old_capacity ? 2 * old_capacity : FIRST_CAPACITY;
    search.keys = require_memory(calloc(search.key_capacity, sizeof *search.keys));
    for (size_t i = 0; i < old_capacity; i++)
        if (old[i] != 0)
            *place_of(old[i]) = old[i];
    free(old);
}

bool search_is_new(uint64_t key)
{
    key |= bit(63);
    if (2 * search.key_count >= search.key_capacity)
        grow_keys();
    uint64_t *place = place_of(key);
    if (*place == key)
        return false;
    *place = key;
    search.key_count++;
    return true;
}

/* ---- Searching ---- */

static void *state_at(size_t index)
{
    return search.states + index * search.model->state_bytes;
}

void search_reach(const void *state, const char *move, uint64_t disks)
{
    size_t state_bytes = search.model->state_bytes;
    if (!search_is_new(search.model->key(state)))
        return;
    if (search.count == search.capacity) {
        search.capacity = search.capacity ? 2 * search.capacity : FIRST_CAPACITY;
        search.states = require_memory(realloc(search.states, search.capacity * state_bytes));
        search.arrivals =
            require_memory(realloc(search.arrivals, search.capacity * sizeof *search.arrivals));
    }
    memcpy(state_at(search.count), state, state_bytes);
    search.arrivals[search.count] = (struct arrival){
        .move = move, .parent = (uint32_t)search.visiting, .disks = (uint32_t)disks};
    search.count++;
}

size_t search_run(const struct model *model, const void *start, unsigned most_events)
{
    search = (struct search){.model = model};
    /* The model is given a copy, as the states move in memory when their number grows. */
    void *state = require_memory(malloc(model->state_bytes));
    search_reach(start, "start", 0);

    size_t first = 0;
    for (unsigned events = 0; events <= most_events; events++) {
        for (search.visiting = first; search.visiting < search.count; search.visiting++) {
            memcpy(state, state_at(search.visiting), model->state_bytes);
            model->check(state);
            model->follow_steps(state);
        }
        size_t end = search.count;
        if (events == most_events)
            break;
        for (search.visiting = first; search.visiting < end; search.visiting++) {
            memcpy(state, state_at(search.visiting), model->state_bytes);
            model->follow_events(state);
        }
        first = end;
    }
    free(state);
    free(search.states);
    free(search.arrivals);
    free(search.keys);
    return search.count;
}

/* ---- Reporting ---- */

void print_disks(const char *name, uint64_t disks)
{
    if (disks == 0)
        return;
    printf(" %s=", name);
    for_each_bit (disk, disks)
        putchar('A' + (int)disk);
}

static void print_path(size_t index)
{
    const struct arrival *arrival = &search.arrivals[index];
    if (index != 0)
        print_path(arrival->parent);
    printf("%s", arrival->move);
    print_disks("disks", arrival->disks);
    putchar('\n');
    search.model->print(state_at(index));
}

noreturn void search_fail(const void *outcome, const char *violation)
{
    putchar('\n');
    print_path(search.visiting);
    if (outcome) {
        puts("which leads to");
        search.model->print(outcome);
    }
    printf("VIOLATION: %s\n", violation);
    exit(1);
}
