/* codec.c: measures the codec's speed on one core, beside ISA-L, plain gf-complete and memcpy.
 *
 * In each round, every contestant works on the same buffers. Its figure is that of its best round,
 * by thread CPU time. The Reed-Solomon peers get the same n - m data disks, and m + 1
 * parity disks. */
#include "codec/sdcode.h"

#include <err.h>
#include <gf_complete.h>
#include <isa-l/erasure_code.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum {
    SECTOR_BYTES = 4096,
    /* A pool encodes this much of each sector. It is a multiple of RING_P - 1. */
    CODED_BYTES = 4088,
    RING_P = 293,
    MAX_DISKS = 17,
    MAX_SECTORS = 255,
    MEMORY_BYTES = 512 << 20,
    STRIPES_PER_ROUND = 48,
    ROUNDS = 41
};

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

struct bench {
    unsigned n, m, r, data_disks;
    struct sd_code *field, *avx2, *ring;
    struct sd_plan *field_plan, *ring_plan;
    bool erased[MAX_SECTORS];
    gf_t gf;
    uint8_t rs_matrix[MAX_DISKS * MAX_DISKS];
    uint8_t encode_tables[32 * MAX_DISKS * MAX_DISKS];
    uint8_t decode_tables[32 * MAX_DISKS * MAX_DISKS];

    /* The current stripe has n + 1 columns, each contiguous as on a disk, and then room for
     * a copy. */
    uint8_t *stripe;
    uint8_t *sectors[MAX_SECTORS];
};

static void must(int error, const char *what)
{
    if (error)
        errx(1, "%s failed with %d", what, error);
}

static double cpu_seconds(void)
{
    struct timespec now;
    must(clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now), "clock_gettime");
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static size_t column_bytes(const struct bench *bench)
{
    return (size_t)bench->r * SECTOR_BYTES;
}

static uint8_t *sector_at(const struct bench *bench, unsigned row, unsigned disk)
{
    return bench->stripe + disk * column_bytes(bench) + (size_t)row * SECTOR_BYTES;
}

static uint8_t *const *sectors_of(struct bench *bench)
{
    for (unsigned row = 0; row < bench->r; row++)
        for (unsigned disk = 0; disk < bench->n; disk++)
            bench->sectors[row * bench->n + disk] = sector_at(bench, row, disk);
    return bench->sectors;
}

/* Each contestant processes one stripe, and returns the bytes of data in it. One that this
 * processor cannot run processes nothing, and so returns 0. */

static size_t sd_data_bytes(const struct bench *bench, size_t bytes)
{
    return (bench->r * bench->data_disks - 2) * bytes;
}

static size_t encode_with(struct bench *bench, const struct sd_code *code, size_t bytes)
{
    must(sd_encode(code, bench->r, sectors_of(bench), bytes), "sd_encode");
    return sd_data_bytes(bench, bytes);
}

static size_t decode_with(struct bench *bench, const struct sd_plan *plan, size_t bytes)
{
    must(sd_decode(plan, sectors_of(bench), bytes), "sd_decode");
    return sd_data_bytes(bench, bytes);
}

static size_t field_encode(struct bench *bench)
{
    return encode_with(bench, bench->field, SECTOR_BYTES);
}

static size_t field_encode_coded_bytes(struct bench *bench)
{
    return encode_with(bench, bench->field, CODED_BYTES);
}

static size_t ring_encode(struct bench *bench)
{
    return encode_with(bench, bench->ring, CODED_BYTES);
}

static size_t avx2_encode(struct bench *bench)
{
    return bench->avx2 ? encode_with(bench, bench->avx2, SECTOR_BYTES) : 0;
}

static size_t field_decode(struct bench *bench)
{
    return decode_with(bench, bench->field_plan, SECTOR_BYTES);
}

static size_t ring_decode(struct bench *bench)
{
    return decode_with(bench, bench->ring_plan, CODED_BYTES);
}

typedef void isal_function(int, int, int, uint8_t *, uint8_t **, uint8_t **);

enum direction {
    ENCODE,
    DECODE /* Rebuilds the first m + 1 disks from the rest. */
};

static size_t isal_run(struct bench *bench, isal_function *function, enum direction direction)
{
    bool decode = direction == DECODE;
    for (unsigned row = 0; row < bench->r; row++) {
        uint8_t *disks[MAX_DISKS];
        for (unsigned disk = 0; disk <= bench->n; disk++)
            disks[disk] = sector_at(bench, row, disk);
        function(SECTOR_BYTES, (int)bench->data_disks, (int)bench->m + 1,
                 decode ? bench->decode_tables : bench->encode_tables,
                 decode ? disks + bench->m + 1 : disks, decode ? disks : disks + bench->data_disks);
    }
    return bench->data_disks * column_bytes(bench);
}

static size_t isal_encode(struct bench *bench)
{
    return isal_run(bench, ec_encode_data, ENCODE);
}

static size_t isal_decode(struct bench *bench)
{
    return isal_run(bench, ec_encode_data, DECODE);
}

static size_t isal_avx2_encode(struct bench *bench)
{
#ifdef __x86_64__
    if (bench->avx2)
        return isal_run(bench, ec_encode_data_avx2, ENCODE);
#endif
    (void)bench;
    return 0;
}

static size_t gf_complete_encode(struct bench *bench)
{
    for (unsigned row = 0; row < bench->r; row++)
        for (unsigned out = bench->data_disks; out <= bench->n; out++)
            for (unsigned in = 0; in < bench->data_disks; in++)
                bench->gf.multiply_region.w32(
                    &bench->gf, sector_at(bench, row, in), sector_at(bench, row, out),
                    bench->rs_matrix[out * bench->data_disks + in], SECTOR_BYTES, in > 0);
    return bench->data_disks * column_bytes(bench);
}

static size_t copy_data(struct bench *bench)
{
    size_t bytes = bench->data_disks * column_bytes(bench);
    memcpy(sector_at(bench, 0, bench->n + 1), bench->stripe, bytes);
    return bytes;
}

enum {
    ISAL_ENCODE,
    ISAL_DECODE,
    ISAL_AVX2
};

static const struct contestant {
    const char *name;
    size_t (*run)(struct bench *bench);
    unsigned peer; /* The rate is also shown as a multiple of this contestant's. */
} contestants[] = {
    [ISAL_ENCODE] = {"ISA-L encode", isal_encode, ISAL_ENCODE},
    [ISAL_DECODE] = {"ISA-L decode", isal_decode, ISAL_DECODE},
    [ISAL_AVX2] = {"ISA-L AVX2 encode", isal_avx2_encode, ISAL_AVX2},
    {"gf8 encode", field_encode, ISAL_ENCODE},
    {"gf8 encode, 4088 bytes", field_encode_coded_bytes, ISAL_ENCODE},
    {"gf8 decode", field_decode, ISAL_DECODE},
    {"gf8 AVX2 encode", avx2_encode, ISAL_AVX2},
    {"ring encode", ring_encode, ISAL_ENCODE},
    {"ring decode", ring_decode, ISAL_DECODE},
    {"gf-complete encode", gf_complete_encode, ISAL_ENCODE},
    {"memcpy", copy_data, ISAL_ENCODE},
};

static void set_up_peers(struct bench *bench)
{
    int k = (int)bench->data_disks;
    int parities = (int)bench->m + 1;
    uint8_t survivors[MAX_DISKS * MAX_DISKS];
    uint8_t inverse[MAX_DISKS * MAX_DISKS];
    gf_gen_cauchy1_matrix(bench->rs_matrix, k + parities, k);
    ec_init_tables(k, parities, &bench->rs_matrix[k * k], bench->encode_tables);
    memcpy(survivors, &bench->rs_matrix[parities * k], (size_t)k * (size_t)k);
    must(gf_invert_matrix(survivors, inverse, k), "gf_invert_matrix");
    ec_init_tables(k, parities, inverse, bench->decode_tables);
    must(!gf_init_easy(&bench->gf, 8), "gf_init_easy");
}

static void set_up(struct bench *bench, struct sd_params params)
{
    *bench = (struct bench){
        .n = params.n, .m = params.m, .r = params.r, .data_disks = params.n - params.m};
    set_up_peers(bench);
    params.p = RING_P;
    must(sd_code_new(&params, &bench->ring), "sd_code_new");
    params.p = 0;
    params.w = 8;
    must(sd_code_new(&params, &bench->field), "sd_code_new");
    params.kernel = "avx2";
    if (sd_code_new(&params, &bench->avx2))
        warnx("no AVX2 here: its lines are left out");

    /* The decoders recover the first m disks, and one more sector in each of two rows. */
    for (unsigned sector = 0; sector < bench->n * bench->r; sector++)
        bench->erased[sector] = sector % bench->n < bench->m;
    bench->erased[2 * bench->n + bench->m] = true;
    bench->erased[9 * bench->n + bench->m + 1] = true;
    must(sd_plan_new(bench->field, bench->r, bench->erased, &bench->field_plan), "sd_plan_new");
    must(sd_plan_new(bench->ring, bench->r, bench->erased, &bench->ring_plan), "sd_plan_new");
}

static void tear_down(struct bench *bench)
{
    sd_plan_free(bench->field_plan);
    sd_plan_free(bench->ring_plan);
    sd_code_free(bench->field);
    sd_code_free(bench->avx2);
    sd_code_free(bench->ring);
    gf_free(&bench->gf, 0);
}

/* Checks that a pair of contestants recovers lost data, because the speed of a wrong answer means
 * nothing. */
static void check_round_trip(struct bench *bench, size_t (*encode)(struct bench *),
                             size_t (*decode)(struct bench *))
{
    if (encode(bench) == 0)
        return;
    size_t bytes = copy_data(bench);
    for (unsigned sector = 0; sector < bench->n * bench->r; sector++) {
        unsigned disk = sector % bench->n;
        /* ISA-L rebuilds only the first m + 1 disks. */
        bool recoverable = decode != isal_decode || disk <= bench->m;
        if (bench->erased[sector] && recoverable)
            memset(sector_at(bench, sector / bench->n, disk), 0, CODED_BYTES);
    }
    decode(bench);
    must(memcmp(bench->stripe, sector_at(bench, 0, bench->n + 1), bytes), "a round trip");
}

enum source {
    FROM_CACHE, /* The same stripe is used every time. */
    FROM_MEMORY /* Each stripe is the next one in a region far larger than the caches. */
};

/* Raises each contestant's entry in `best_rates` to its best rate, in GB/s. */
static void measure(struct bench *bench, uint8_t *memory, enum source source, double *best_rates)
{
    size_t stripe_bytes = (bench->n + 1 + bench->data_disks) * column_bytes(bench);
    size_t next = 0;
    for (unsigned round = 0; round < ROUNDS; round++) {
        for (size_t i = 0; i < COUNT(contestants); i++) {
            size_t bytes = 0;
            double start = cpu_seconds();
            for (unsigned stripe = 0; stripe < STRIPES_PER_ROUND; stripe++) {
                next = source == FROM_CACHE ? 0 : (next + 1) % (MEMORY_BYTES / stripe_bytes);
                bench->stripe = memory + next * stripe_bytes;
                bytes += contestants[i].run(bench);
            }
            double rate = (double)bytes / (cpu_seconds() - start) / 1e9;
            if (rate > best_rates[i])
                best_rates[i] = rate;
        }
    }
}

static void print_rates(struct bench *bench, uint8_t *memory)
{
    double cached[COUNT(contestants)] = {0};
    double streamed[COUNT(contestants)] = {0};
    measure(bench, memory, FROM_CACHE, cached);
    measure(bench, memory, FROM_MEMORY, streamed);
    printf("\nn=%u m=%u r=%u, kernel %s\n%-24s %20s %20s\n", bench->n, bench->m, bench->r,
           sd_code_kernel(bench->field), "GB/s of data, x ISA-L", "in cache", "from memory");
    for (size_t i = 0; i < COUNT(contestants); i++)
        if (cached[i] > 0)
            printf("%-24s %12.1f %6.2fx %12.1f %6.2fx\n", contestants[i].name, cached[i],
                   cached[i] / cached[contestants[i].peer], streamed[i],
                   streamed[i] / streamed[contestants[i].peer]);
}

static void keep_shortest(double *best_us, double seconds)
{
    if (seconds * 1e6 < *best_us)
        *best_us = seconds * 1e6;
}

static void print_latencies(struct bench *bench, struct sd_params params)
{
    double code_us = 1e9, plan_us = 1e9, row_us = 1e9;
    uint8_t *const *sectors = sectors_of(bench);
    for (unsigned round = 0; round < ROUNDS; round++) {
        struct sd_code *code;
        struct sd_plan *plan;
        double start = cpu_seconds();
        must(sd_code_new(&params, &code), "sd_code_new");
        double code_made = cpu_seconds();
        must(sd_plan_new(code, bench->r, bench->erased, &plan), "sd_plan_new");
        double plan_made = cpu_seconds();
        for (unsigned i = 0; i < STRIPES_PER_ROUND; i++)
            must(sd_encode(code, 1, sectors, CODED_BYTES), "sd_encode");
        double encoded = cpu_seconds();

        keep_shortest(&code_us, code_made - start);
        keep_shortest(&plan_us, plan_made - code_made);
        keep_shortest(&row_us, (encoded - plan_made) / STRIPES_PER_ROUND);
        sd_plan_free(plan);
        sd_code_free(code);
    }
    printf("%s: new code %.0f us, new plan %.0f us, encode one row %.1f us\n",
           params.p ? "ring" : "gf8", code_us, plan_us, row_us);
}

int main(void)
{
    static const struct sd_params shapes[] = {{.n = 6, .m = 1, .s = 2, .r = 42},
                                              {.n = 8, .m = 2, .s = 2, .r = 31},
                                              {.n = 16, .m = 2, .s = 2, .r = 15}};
    cpu_set_t one_core;
    CPU_ZERO(&one_core);
    CPU_SET((size_t)sched_getcpu(), &one_core);
    must(sched_setaffinity(0, sizeof(one_core), &one_core), "sched_setaffinity");

    uint8_t *memory = aligned_alloc(SECTOR_BYTES, MEMORY_BYTES);
    if (!memory)
        errx(1, "out of memory");
    for (size_t i = 0; i < MEMORY_BYTES; i++)
        memory[i] = (uint8_t)(i * i * 0x9e3779b97f4a7c15 >> 56);

    for (size_t i = 0; i < COUNT(shapes); i++) {
        static struct bench bench;
        struct sd_params params = shapes[i];
        set_up(&bench, params);
        bench.stripe = memory;
        check_round_trip(&bench, field_encode, field_decode);
        check_round_trip(&bench, avx2_encode, field_decode);
        check_round_trip(&bench, ring_encode, ring_decode);
        check_round_trip(&bench, isal_avx2_encode, isal_decode);
        check_round_trip(&bench, isal_encode, isal_decode);
        check_round_trip(&bench, gf_complete_encode, isal_decode);
        print_rates(&bench, memory);
        params.w = 8;
        print_latencies(&bench, params);
        params.w = 0;
        params.p = RING_P;
        print_latencies(&bench, params);
        tear_down(&bench);
    }
    free(memory);
    return 0;
}
