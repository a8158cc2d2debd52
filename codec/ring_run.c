/* ring_run.c: runs a ring program over buffers, with XORs alone.
 *
 * A sector is p - 1 packets, packet k holding the coefficients of x^k. The work is done modulo
 * x^p - 1, a multiple of M_p, on "cycles" of p packets, where multiplying by x is a rotation. A
 * sector is a cycle whose last packet is zero. */
#include "codec/ring_program.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct machine {
    const struct sd_kernel *kernel;
    unsigned n, p;
    unsigned last_plain_slot; /* the last sector, or the first syndrome if it is their XOR */
    size_t packet_bytes, sector_bytes, cycle_bytes;
    uint8_t *const *row;
    bool row_is_cold;
    struct sd_rotation *rotations;

    /* Syndromes, totals and two spare cycles. Each has room to run on into a copy of its start. */
    uint8_t *cycles;
    size_t cycle_stride;
    uint8_t *spare[2];
    uint8_t *packet;

    /* A sector cannot run on, so its cycle from `seam_offset` is copied to a seam that does. */
    uint8_t *seams;
    size_t seam_stride, seam_offset;
    /* For each slot: its seam or run-on is up to date. */
    bool has_seam[2 * SD_MAX_N + SD_MAX_S];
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

/* Writes a vector's worth of a cycle's start at `end`, where the cycle stops. If `start` has less
 * than that, the whole cycle lies before `end`, and is repeated from there. */
static void run_on(const struct machine *machine, uint8_t *end, const uint8_t *start, size_t stored)
{
    if (stored >= SD_VECTOR_BYTES) {
        memcpy(end, start, SD_VECTOR_BYTES);
        return;
    }
    const uint8_t *cycle = end - machine->cycle_bytes;
    for (size_t at = 0; at < SD_VECTOR_BYTES; at++)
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
        if (tail == SD_VECTOR_BYTES)
            memcpy(seam, machine->row[disk] + machine->seam_offset, SD_VECTOR_BYTES);
        else
            memcpy(seam, machine->row[disk], tail);
        run_on(machine, seam + tail + machine->packet_bytes, machine->row[disk],
               machine->sector_bytes);
        machine->has_seam[disk] = true;
    }
    return seam;
}

static struct sd_rotation rotation_of(struct machine *machine, struct sd_ring_term term)
{
    size_t offset = term.exponent ? (machine->p - term.exponent) * machine->packet_bytes : 0;
    if (term.slot < machine->n)
        return (struct sd_rotation){machine->row[term.slot], seam_of(machine, term.slot), offset};
    uint8_t *cycle = cycle_of(machine, term.slot);
    if (offset && !machine->has_seam[term.slot]) {
        run_on(machine, cycle + machine->cycle_bytes, cycle, machine->cycle_bytes);
        machine->has_seam[term.slot] = true;
    }
    return (struct sd_rotation){cycle, cycle + machine->seam_offset, offset};
}

/* Writes a cycle, or only its first `exact_bytes` if that is not 0. */
static void add_terms(struct machine *machine, const struct sd_ring_sum *sum, uint8_t *target,
                      size_t exact_bytes)
{
    for (unsigned i = 0; i < sum->term_count; i++)
        machine->rotations[i] = rotation_of(machine, sum->terms[i]);
    machine->kernel->add_rotations(
        &(struct sd_rotation_sum){machine->rotations, sum->term_count, machine->cycle_bytes,
                                  machine->seam_offset, target, exact_bytes, machine->row_is_cold});
    machine->row_is_cold = false;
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
                                const uint8_t *cycle, unsigned d, bool is_even)
{
    size_t packet = machine->packet_bytes;
    size_t second = packet - sizeof(uint64_t);
    size_t end = machine->sector_bytes;
    uint64_t all[2] = {0, 0};
    size_t summed_bytes = is_even ? 0 : machine->cycle_bytes;
#pragma GCC unroll 4
    for (size_t at = 0; at < summed_bytes; at += packet) {
        all[0] ^= load_word(cycle + at);
        all[1] ^= load_word(cycle + at + second);
    }

    uint64_t low = 0;
    uint64_t high = 0;
    size_t stride = d * packet;
    size_t at = stride - packet;
    if (d == 1) {
        /* In this order one wide store will do, as the next packet overwrites its saturating_sub.
         */
        typedef uint64_t pair __attribute__((vector_size(16), aligned(1), may_alias));
        uint8_t spelled[sizeof(pair)] = {0};
        memcpy(spelled, &all[0], sizeof(all[0]));
        memcpy(spelled + second, &all[1], sizeof(all[1]));
        pair each = *(pair *)spelled;
        pair running = {0, 0};
        for (; at + packet + sizeof(pair) <= end; at += 2 * packet) {
            pair first = *(const pair *)(cycle + at);
            *(pair *)(quotient + at) = running ^ first ^ each;
            running ^= first ^ *(const pair *)(cycle + at + packet);
            *(pair *)(quotient + at + packet) = running;
        }
        *(pair *)spelled = running;
        low = load_word(spelled);
        high = load_word(spelled + second);
    }
    for (; at != end; at -= at == end ? 0 : end + packet) {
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
    for (size_t at = 0; at < machine->sector_bytes; at += machine->packet_bytes)
        xor_bytes(sector + at, cycle + at, last, machine->packet_bytes);
}

/* The XOR of sectors has a last packet of zero, and so needs no reduction. */
static bool is_plain_xor(const struct machine *machine, const struct sd_ring_sum *sum)
{
    for (unsigned i = 0; i < sum->term_count; i++)
        if (sum->terms[i].exponent || sum->terms[i].slot > machine->last_plain_slot)
            return false;
    return sum->divisor_count == 0;
}

static void run_sum(struct machine *machine, const struct sd_ring_sum *sum)
{
    if (sum->target >= machine->n) {
        uint8_t *cycle = cycle_of(machine, sum->target);
        add_terms(machine, sum, cycle, 0);
        machine->has_seam[sum->target] = false;
        return;
    }
    uint8_t *sector = machine->row[sum->target];
    if (is_plain_xor(machine, sum) && machine->sector_bytes >= SD_VECTOR_BYTES) {
        add_terms(machine, sum, sector, machine->sector_bytes);
        return;
    }
    const uint8_t *cycle = machine->spare[0];
    add_terms(machine, sum, machine->spare[0], 0);
    if (sum->divisor_count == 0)
        reduce(machine, sector, cycle);
    for (unsigned i = 1; i <= sum->divisor_count; i++) {
        uint8_t *quotient = i == sum->divisor_count ? sector : machine->spare[i % 2];
        if (machine->packet_bytes >= 8 && machine->packet_bytes <= 16)
            divide_in_registers(machine, quotient, cycle, sum->divisors[i - 1],
                                i == 1 && sum->is_even);
        else
            divide(machine, quotient, cycle, sum->divisors[i - 1]);
        if (quotient != sector)
            memset(quotient + machine->sector_bytes, 0, machine->packet_bytes);
        cycle = quotient;
    }
}

/* Returns the memory to free afterwards, or NULL. */
static uint8_t *allocate_buffers(struct machine *machine, const struct sd_ring_program *program)
{
    const struct sd_checks *checks = program->checks;
    size_t named = checks->m + checks->s;
    size_t rotation_bytes = program->most_terms * sizeof(struct sd_rotation);
    if (machine->sector_bytes > SIZE_MAX / 4 / (named + 3 + checks->n))
        return NULL;
    size_t tail = machine->sector_bytes < SD_VECTOR_BYTES ? machine->sector_bytes : SD_VECTOR_BYTES;
    machine->seam_offset = machine->sector_bytes - tail;
    machine->seam_stride =
        sd_round_up(tail + machine->packet_bytes + SD_VECTOR_BYTES, SD_LINE_BYTES);
    machine->cycle_stride = sd_round_up(machine->cycle_bytes + SD_WINDOW_BYTES, SD_LINE_BYTES);

    uint8_t *memory = malloc(rotation_bytes + SD_LINE_BYTES + (named + 2) * machine->cycle_stride +
                             checks->n * machine->seam_stride + machine->packet_bytes);
    if (!memory)
        return NULL;
    machine->rotations = (struct sd_rotation *)memory;
    machine->cycles = sd_align(memory + rotation_bytes);
    machine->spare[0] = machine->cycles + named * machine->cycle_stride;
    machine->spare[1] = machine->spare[0] + machine->cycle_stride;
    machine->seams = machine->spare[1] + machine->cycle_stride;
    machine->packet = machine->seams + checks->n * machine->seam_stride;
    /* Each seam keeps its zero packet from here on. */
    memset(machine->seams, 0, checks->n * machine->seam_stride);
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
                              .last_plain_slot = checks->n - !sd_first_check_is_xor(checks),
                              .packet_bytes = stripe->bytes / (p - 1),
                              .sector_bytes = stripe->bytes,
                              .cycle_bytes = stripe->bytes / (p - 1) * p};
    uint8_t *memory = allocate_buffers(&machine, program);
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
        machine.row_is_cold = true;
        for (unsigned sum = 0; sum < visit->sum_count; sum++)
            run_sum(&machine, &visit->sums[sum]);
    }
    free(memory);
    return 0;
}
