/* codec.c: the codec's speed beside ISA-L, plain gf-complete and memcpy, on one core.
 *
 * Every contender works on the same buffers, in turns, and keeps its best turn by thread CPU time.
 * The Reed-Solomon peers get the same n - m data disks and m + 1 parity disks. */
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
    PAYLOAD_BYTES = 4088, /* what a pool encodes of each sector; a multiple of RING_P - 1 */
    RING_P = 293,
    MOST_DISKS = 17,
    MOST_SECTORS = 255,
    MEMORY_BYTES = 512 << 20,
    TURN_STRIPES = 48,
    TURNS = 41
};

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

struct bench {
    unsigned n, m, r, data_disks;
    struct sd_code *field, *avx2, *ring;
    struct sd_plan *field_plan, *ring_plan;
    bool erased[MOST_SECTORS];
    gf_t gf;
    uint8_t rs_matrix[MOST_DISKS * MOST_DISKS];
    uint8_t encode_tables[32 * MOST_DISKS * MOST_DISKS];
    uint8_t decode_tables[32 * MOST_DISKS * MOST_DISKS];

    /* The stripe in hand: n + 1 columns, each contiguous as on a disk, and then room for a copy. */
    uint8_t *stripe;
    uint8_t *sectors[MOST_SECTORS];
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

/* Each contender does one stripe, and returns the bytes of data in it. */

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

static size_t payload_encode(struct bench *bench)
{
    return encode_with(bench, bench->field, PAYLOAD_BYTES);
}

static size_t ring_encode(struct bench *bench)
{
    return encode_with(bench, bench->ring, PAYLOAD_BYTES);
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
    return decode_with(bench, bench->ring_plan, PAYLOAD_BYTES);
}

typedef void isal_function(int, int, int, uint8_t *, uint8_t **, uint8_t **);

/* Decoding rebuilds the first m + 1 disks from the rest. */
static size_t isal_run(struct bench *bench, isal_function *function, bool decode)
{
    for (unsigned row = 0; row < bench->r; row++) {
        uint8_t *disks[MOST_DISKS];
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
    return isal_run(bench, ec_encode_data, false);
}

static size_t isal_decode(struct bench *bench)
{
    return isal_run(bench, ec_encode_data, true);
}

static size_t isal_avx2_encode(struct bench *bench)
{
#ifdef __x86_64__
    if (bench->avx2)
        return isal_run(bench, ec_encode_data_avx2, false);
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

static const struct contender {
    const char *name;
    size_t (*run)(struct bench *bench);
    unsigned peer;
} contenders[] = {
    [ISAL_ENCODE] = {"ISA-L encode", isal_encode, ISAL_ENCODE},
    [ISAL_DECODE] = {"ISA-L decode", isal_decode, ISAL_DECODE},
    [ISAL_AVX2] = {"ISA-L AVX2 encode", isal_avx2_encode, ISAL_AVX2},
    {"gf8 encode", field_encode, ISAL_ENCODE},
    {"gf8 encode, 4088 bytes", payload_encode, ISAL_ENCODE},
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
    uint8_t survivors[MOST_DISKS * MOST_DISKS];
    uint8_t inverse[MOST_DISKS * MOST_DISKS];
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

    /* The first m disks, and a sector in each of two rows. */
    for (unsigned sector = 0; sector < bench->n * bench->r; sector++)
        bench->erased[sector] = sector % bench->n < bench->m;
    bench->erased[2 * bench->n + bench->m] = bench->erased[9 * bench->n + bench->m + 1] = true;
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

/* A fast wrong answer would be no result, so each pair must bring lost data back. */
static void check_round_trip(struct bench *bench, size_t (*encode)(struct bench *),
                             size_t (*decode)(struct bench *))
{
    if (encode(bench) == 0)
        return;
    size_t bytes = copy_data(bench);
    for (unsigned sector = 0; sector < bench->n * bench->r; sector++)
        if (bench->erased[sector] && (decode != isal_decode || sector % bench->n <= bench->m))
            memset(sector_at(bench, sector / bench->n, sector % bench->n), 0, PAYLOAD_BYTES);
    decode(bench);
    must(memcmp(bench->stripe, sector_at(bench, 0, bench->n + 1), bytes), "a round trip");
}

/* From memory, each stripe is the next in a region far larger than the caches. */
static void measure(struct bench *bench, uint8_t *memory, bool in_cache, double *best_rates)
{
    size_t stripe_bytes = (bench->n + 1 + bench->data_disks) * column_bytes(bench);
    size_t next = 0;
    for (unsigned turn = 0; turn < TURNS; turn++) {
        for (size_t i = 0; i < COUNT(contenders); i++) {
            size_t bytes = 0;
            double start = cpu_seconds();
            for (unsigned stripe = 0; stripe < TURN_STRIPES; stripe++) {
                next = in_cache ? 0 : (next + 1) % (MEMORY_BYTES / stripe_bytes);
                bench->stripe = memory + next * stripe_bytes;
                bytes += contenders[i].run(bench);
            }
            double rate = (double)bytes / (cpu_seconds() - start) / 1e9;
            best_rates[i] = rate > best_rates[i] ? rate : best_rates[i];
        }
    }
}

static void print_rates(struct bench *bench, uint8_t *memory)
{
    double cached[COUNT(contenders)] = {0};
    double streamed[COUNT(contenders)] = {0};
    measure(bench, memory, true, cached);
    measure(bench, memory, false, streamed);
    printf("\nn=%u m=%u r=%u, kernel %s\n%-24s %20s %20s\n", bench->n, bench->m, bench->r,
           sd_code_kernel(bench->field), "GB/s of data, x ISA-L", "in cache", "from memory");
    for (size_t i = 0; i < COUNT(contenders); i++)
        if (cached[i] > 0)
            printf("%-24s %12.1f %6.2fx %12.1f %6.2fx\n", contenders[i].name, cached[i],
                   cached[i] / cached[contenders[i].peer], streamed[i],
                   streamed[i] / streamed[contenders[i].peer]);
}

static void print_latencies(struct bench *bench, struct sd_params params)
{
    double best_us[3] = {1e9, 1e9, 1e9};
    uint8_t *const *sectors = sectors_of(bench);
    for (unsigned turn = 0; turn < TURNS; turn++) {
        struct sd_code *code;
        struct sd_plan *plan;
        double times[4] = {cpu_seconds()};
        must(sd_code_new(&params, &code), "sd_code_new");
        times[1] = cpu_seconds();
        must(sd_plan_new(code, bench->r, bench->erased, &plan), "sd_plan_new");
        times[2] = cpu_seconds();
        for (unsigned i = 0; i < TURN_STRIPES; i++)
            must(sd_encode(code, 1, sectors, PAYLOAD_BYTES), "sd_encode");
        times[3] = times[2] + (cpu_seconds() - times[2]) / TURN_STRIPES;
        for (size_t i = 0; i < COUNT(best_us); i++)
            if ((times[i + 1] - times[i]) * 1e6 < best_us[i])
                best_us[i] = (times[i + 1] - times[i]) * 1e6;
        sd_plan_free(plan);
        sd_code_free(code);
    }
    printf("%s: new code %.0f us, new plan %.0f us, encode one row %.1f us\n",
           params.p ? "ring" : "gf8", best_us[0], best_us[1], best_us[2]);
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
