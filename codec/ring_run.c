/* ring_run.c: runs a ring program over buffers, with XORs alone.
 *
 * A sector is p - 1 packets, packet k holding the coefficients of x^k. The work is done modulo
 * x^p - 1, a multiple of M_p, on "cycles" of p packets, where multiplying by x is a rotation. A
 * sector is a cycle whose last packet is zero. */
#include "codec/ring_program.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
    TERMS_AT_ONCE = 48
};

struct machine {
    const struct sd_kernel *kernel;
    unsigned n, p;
    size_t packet_bytes, sector_bytes, cycle_bytes;
    uint8_t *const *row;

    /* Syndromes, totals and two spare cycles. Each runs on into a copy of its own start. */
    uint8_t *cycles;
    size_t cycle_stride;
    uint8_t *spare[2];
    uint8_t *packet;

    /* A sector cannot run on, so its cycle from `seam_offset` is copied to a seam that does. */
    uint8_t *seams;
    size_t seam_stride, seam_offset;
    bool has_seam[SD_MAX_N];
};

static uint64_t load_word(const uint8_t *from)
{
    uint64_t word;
    memcpy(&word, from, sizeof(word));
    return word;
}

/* `target` may be `a` itself. */
static void xor_bytes(uint8_t *target, const uint8_t *a, const uint8_t *b, size_t bytes)
{
    size_t at = 0;
    for (; at + sizeof(uint64_t) <= bytes; at += sizeof(uint64_t)) {
        uint64_t word = load_word(a + at) ^ load_word(b + at);
        memcpy(target + at, &word, sizeof(word));
    }
    for (; at < bytes; at++)
        target[at] = a[at] ^ b[at];
}

/* Writes a window's worth of a cycle's start at `end`, where the cycle stops. */
static void run_on(const struct machine *machine, uint8_t *end, const uint8_t *start, size_t stored)
{
    if (stored >= SD_WINDOW_BYTES) {
        memcpy(end, start, SD_WINDOW_BYTES);
        return;
    }
    const uint8_t *cycle = end - machine->cycle_bytes;
    for (size_t at = 0; at < SD_WINDOW_BYTES; at++)
        end[at] = cycle[at];
}

static uint8_t *cycle_of(const struct machine *machine, unsigned slot)
{
    return machine->cycles + (slot - machine->n) * machine->cycle_stride;
}

static const uint8_t *seam_of(struct machine *machine, unsigned disk)
{
    uint8_t *seam = machine->seams + disk * machine->seam_stride;
    if (!machine->has_seam[disk]) {
        size_t tail = machine->sector_bytes - machine->seam_offset;
        memcpy(seam, machine->row[disk] + machine->seam_offset, tail);
        memset(seam + tail, 0, machine->packet_bytes);
        run_on(machine, seam + tail + machine->packet_bytes, machine->row[disk],
               machine->sector_bytes);
        machine->has_seam[disk] = true;
    }
    return seam;
}

static struct sd_rotation rotation_of(struct machine *machine, struct sd_ring_term term)
{
    size_t offset = term.exponent ? (machine->p - term.exponent) * machine->packet_bytes : 0;
    if (term.slot >= machine->n)
        return (struct sd_rotation){cycle_of(machine, term.slot), NULL, SIZE_MAX, offset};
    return (struct sd_rotation){machine->row[term.slot], seam_of(machine, term.slot),
                                machine->seam_offset, offset};
}

/* Returns the cycle that holds the result: `target`, or the first spare if that is NULL. */
static uint8_t *add_terms(struct machine *machine, const struct sd_ring_sum *sum, uint8_t *target)
{
    uint8_t *partial = machine->spare[0];
    struct sd_rotation rotations[TERMS_AT_ONCE];
    unsigned count = 0;
    for (unsigned i = 0; i < sum->term_count; i++) {
        if (count == TERMS_AT_ONCE) {
            machine->kernel->add_rotations(partial, rotations, count, machine->cycle_bytes);
            rotations[0] = (struct sd_rotation){partial, NULL, SIZE_MAX, 0};
            count = 1;
        }
        rotations[count++] = rotation_of(machine, sum->terms[i]);
    }
    target = target ? target : partial;
    machine->kernel->add_rotations(target, rotations, count, machine->cycle_bytes);
    return target;
}

/* Solves quotient * (1 + x^d) = cycle, and writes the p - 1 packets of a sector.
 *
 * Adding the XOR of all packets to each one adds a multiple of M_p and makes the cycle divisible.
 * Then quotient[k] = quotient[k - d] + cycle[k], starting from the zero packet p - 1. */
static void divide(const struct machine *machine, uint8_t *quotient, const uint8_t *cycle,
                   unsigned d)
{
    size_t packet = machine->packet_bytes;
    uint8_t *all = machine->packet;
    memset(all, 0, packet);
    for (size_t at = 0; at < machine->cycle_bytes; at += packet)
        xor_bytes(all, all, cycle + at, packet);

    const uint8_t *previous = NULL;
    for (size_t k = d - 1; k != machine->p - 1; k = (k + d) % machine->p) {
        uint8_t *next = quotient + k * packet;
        xor_bytes(next, cycle + k * packet, all, packet);
        if (previous)
            xor_bytes(next, next, previous, packet);
        previous = next;
    }
}

/* The same for packets of 8 to 16 bytes, each held in two words that may overlap. */
static void divide_in_registers(const struct machine *machine, uint8_t *quotient,
                                const uint8_t *cycle, unsigned d)
{
    size_t packet = machine->packet_bytes;
    size_t second = packet - sizeof(uint64_t);
    size_t end = machine->sector_bytes;
    uint64_t all[2] = {0, 0};
#pragma GCC unroll 4
    for (size_t at = 0; at <= end; at += packet) {
        all[0] ^= load_word(cycle + at);
        all[1] ^= load_word(cycle + at + second);
    }

    uint64_t low = 0;
    uint64_t high = 0;
    size_t stride = d * packet;
    for (size_t at = stride - packet; at != end; at -= at == end ? 0 : end + packet) {
        for (; at < end; at += stride) {
            low ^= load_word(cycle + at) ^ all[0];
            high ^= load_word(cycle + at + second) ^ all[1];
            memcpy(quotient + at, &low, sizeof(low));
            memcpy(quotient + at + second, &high, sizeof(high));
        }
    }
}

/* Modulo M_p, x^(p-1) is the sum of all lower powers. */
static void reduce(const struct machine *machine, uint8_t *sector, const uint8_t *cycle)
{
    const uint8_t *last = cycle + machine->sector_bytes;
    if (last[0] == 0 && memcmp(last, last + 1, machine->packet_bytes - 1) == 0) {
        memcpy(sector, cycle, machine->sector_bytes);
        return;
    }
    for (size_t at = 0; at < machine->sector_bytes; at += machine->packet_bytes)
        xor_bytes(sector + at, cycle + at, last, machine->packet_bytes);
}

static void run_sum(struct machine *machine, const struct sd_ring_sum *sum)
{
    if (sum->target >= machine->n) {
        uint8_t *cycle = add_terms(machine, sum, cycle_of(machine, sum->target));
        run_on(machine, cycle + machine->cycle_bytes, cycle, machine->cycle_bytes);
        return;
    }
    uint8_t *sector = machine->row[sum->target];
    const uint8_t *cycle = add_terms(machine, sum, NULL);
    if (sum->divisor_count == 0)
        reduce(machine, sector, cycle);
    for (unsigned i = 1; i <= sum->divisor_count; i++) {
        uint8_t *quotient = i == sum->divisor_count ? sector : machine->spare[i % 2];
        if (machine->packet_bytes >= 8 && machine->packet_bytes <= 16)
            divide_in_registers(machine, quotient, cycle, sum->divisors[i - 1]);
        else
            divide(machine, quotient, cycle, sum->divisors[i - 1]);
        if (quotient != sector)
            memset(quotient + machine->sector_bytes, 0, machine->packet_bytes);
        cycle = quotient;
    }
}

/* Returns the memory to free afterwards, or NULL. */
static uint8_t *allocate_buffers(struct machine *machine, const struct sd_checks *checks)
{
    size_t named = checks->m + checks->s;
    if (machine->sector_bytes > SIZE_MAX / 4 / (named + 3 + checks->n))
        return NULL;
    size_t tail = machine->sector_bytes < SD_WINDOW_BYTES ? machine->sector_bytes : SD_WINDOW_BYTES;
    machine->seam_offset = machine->sector_bytes - tail;
    machine->seam_stride =
        sd_round_up(tail + machine->packet_bytes + SD_WINDOW_BYTES, SD_LINE_BYTES);
    machine->cycle_stride = sd_round_up(machine->cycle_bytes + SD_WINDOW_BYTES, SD_LINE_BYTES);

    uint8_t *memory = malloc(SD_LINE_BYTES + (named + 2) * machine->cycle_stride +
                             checks->n * machine->seam_stride + machine->packet_bytes);
    if (!memory)
        return NULL;
    machine->cycles = sd_align(memory);
    machine->spare[0] = machine->cycles + named * machine->cycle_stride;
    machine->spare[1] = machine->spare[0] + machine->cycle_stride;
    machine->seams = machine->spare[1] + machine->cycle_stride;
    machine->packet = machine->seams + checks->n * machine->seam_stride;
    return memory;
}

int sd_ring_run(const struct sd_ring_program *program, const struct sd_kernel *kernel,
                const struct sd_stripe *stripe)
{
    const struct sd_checks *checks = program->checks;
    unsigned p = checks->algebra.p;
    if (stripe->bytes % (p - 1))
        return -EINVAL;
    if (stripe->bytes == 0)
        return 0;
    struct machine machine = {.kernel = kernel,
                              .n = checks->n,
                              .p = p,
                              .packet_bytes = stripe->bytes / (p - 1),
                              .sector_bytes = stripe->bytes,
                              .cycle_bytes = stripe->bytes / (p - 1) * p};
    uint8_t *memory = allocate_buffers(&machine, checks);
    if (!memory)
        return -ENOMEM;
    if (program->needs_totals)
        memset(cycle_of(&machine, checks->n + checks->m), 0, checks->s * machine.cycle_stride);

    for (unsigned i = 0; i < program->visit_count; i++) {
        const struct sd_ring_visit *visit = &program->visits[i];
        if (visit->row < stripe->first_row)
            continue;
        machine.row = stripe->sectors + (size_t)(visit->row - stripe->first_row) * checks->n;
        memset(machine.has_seam, 0, checks->n * sizeof(bool));
        for (unsigned sum = 0; sum < visit->sum_count; sum++)
            run_sum(&machine, &visit->sums[sum]);
    }
    free(memory);
    return 0;
}
