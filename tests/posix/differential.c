/* differential.c: makes the same random calls, as three users, in a mount and in a plain
 * directory, and stops at the first result, errno or tree that differs. */
#include <err.h>
#include <errno.h>
#include <grp.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tests/posix/describe.h"
#include "tests/posix/driver.h"
#include "tests/posix/operations.h"

enum {
    STEPS_PER_TREE_CHECK = 250,
    STEPS_PER_REMOUNT = 2000,
    NAMES = 5,
    MAX_DEPTH = 5,
    PAGE_BYTES = 4096,
    PAYLOAD_BYTES = 4080
};

/* One of the two directories that are compared, with the files that are open in it. */
struct side {
    const char *top;
    int files[OPEN_FILES];
};

static unsigned short random_state[3];
static char noise[2 * NOISE_BYTES];
static char last_step[512];

static unsigned random_below(unsigned bound)
{
    return (unsigned)nrand48(random_state) % bound;
}

static void enter(const struct side *side)
{
    if (chdir(side->top))
        err(1, "%s", side->top);
}

/* Draws a path of one-letter names. It mostly descends into directories that exist, so that most
 * calls get past the lookup. */
static void draw_path(char *path)
{
    for (size_t depth = 0;; depth++) {
        struct stat status;
        path[2 * depth] = (char)('a' + random_below(NAMES));
        path[2 * depth + 1] = 0;
        bool directory = lstat(path, &status) == 0 && S_ISDIR(status.st_mode);
        unsigned descend_percent = directory ? 75 : 3;
        if (depth == MAX_DEPTH || random_below(100) >= descend_percent)
            return;
        path[2 * depth + 1] = '/';
    }
}

/* Draws sizes of every order of magnitude. Half of them are rounded down to the edge of a page or
 * of a sector's payload. */
static unsigned draw_size(void)
{
    unsigned bound = NOISE_BYTES >> random_below(14);
    unsigned size = random_below(bound);
    switch (random_below(4)) {
    case 0:
        return size / PAGE_BYTES * PAGE_BYTES;
    case 1:
        return size / PAYLOAD_BYTES * PAYLOAD_BYTES;
    default:
        return size;
    }
}

static mode_t draw_mode(void)
{
    static const mode_t modes[] = {0777, 0777, 0777, 0666, 0755, 0700, 01777, 02777, 02766, 06777};
    return modes[random_below(sizeof modes / sizeof *modes)];
}

static void draw_step(struct step *step)
{
    draw_path(step->path);
    draw_path(step->other_path);
    step->file = random_below(OPEN_FILES);
    step->other_file = random_below(OPEN_FILES);
    step->offset = draw_size();
    step->other_offset = draw_size();
    step->length = draw_size();
    if (step->length == 0)
        step->length = 1;
    step->bytes = noise + random_below(NOISE_BYTES);
    step->mode = draw_mode();
    step->user = random_below(2) ? 0 : FIRST_USER + random_below(2);
    step->choice = random_below(1U << 30);
    umask(random_below(4) ? 0 : 022);
}

/* Goes round the table, and stops at each operation with a chance of its weight in 1000. */
static const struct operation *draw_operation(void)
{
    for (;;)
        for (size_t i = 0; i < operation_count; i++)
            if (random_below(1000) < operations[i].weight)
                return &operations[i];
}

struct text {
    char *bytes;
    size_t length;
};

static FILE *begin_text(struct text *text)
{
    FILE *out = open_memstream(&text->bytes, &text->length);
    if (!out)
        err(1, "open_memstream");
    return out;
}

static void end_text(FILE *out)
{
    if (fclose(out))
        err(1, "open_memstream");
}

/* Ends the program at the first line that differs between the two texts. Otherwise it
 * frees both. */
static void require_same(const char *what, struct text wanted, struct text got)
{
    const char *left = wanted.bytes, *right = got.bytes;
    while (*left || *right) {
        int left_length = (int)strcspn(left, "\n");
        int right_length = (int)strcspn(right, "\n");
        if (left_length != right_length || memcmp(left, right, (size_t)left_length) != 0)
            errx(1, "%s\nafter  %s\nwanted %.*s\ngot    %.*s", what, last_step, left_length, left,
                 right_length, right);
        left += left_length + 1;
        right += right_length + 1;
    }
    free(wanted.bytes);
    free(got.bytes);
}

/* Makes the call on one side, as the step's user, and returns its outcome as text. */
static struct text run_operation(struct side *side, const struct operation *operation,
                                 const struct step *step, bool *succeeded)
{
    struct text text;
    FILE *out = begin_text(&text);
    enter(side);
    if (setegid(step->user) < 0)
        err(1, "joining group %u", step->user);
    if (seteuid(step->user) < 0)
        err(1, "becoming user %u", step->user);
    int64_t result = operation->run(step, side->files, out);
    *succeeded = result >= 0;
    fprintf(out, " result=%jd (%s)\n", (intmax_t)result, strerror(*succeeded ? 0 : errno));
    if (seteuid(0) < 0)
        err(1, "becoming root");
    if (setegid(0) < 0)
        err(1, "joining root's group");
    end_text(out);
    return text;
}

static struct text tree_of(const struct side *side, enum detail detail)
{
    struct text text;
    FILE *out = begin_text(&text);
    enter(side);
    describe_tree(out, ".", detail);
    end_text(out);
    return text;
}

static void close_files(struct side *side)
{
    for (int *file = side->files; file < side->files + OPEN_FILES; file++) {
        if (*file >= 0 && close(*file))
            err(1, "close");
        *file = -1;
    }
}

/* Makes one random call on both sides, and requires the same outcome. Returns whether the call
 * succeeded. */
static bool take_step(struct side *plain, struct side *pool, unsigned long number)
{
    struct step step;
    enter(plain);
    draw_step(&step);
    const struct operation *operation = draw_operation();
    snprintf(last_step, sizeof last_step,
             "step %lu: %s user=%u paths=%s,%s files=%u,%u offsets=%jd,%jd length=%zu mode=%o "
             "choice=%u",
             number, operation->name, step.user, step.path, step.other_path, step.file,
             step.other_file, (intmax_t)step.offset, (intmax_t)step.other_offset, step.length,
             step.mode, step.choice);
    bool succeeded = false;
    struct text wanted = run_operation(plain, operation, &step, &succeeded);
    struct text got = run_operation(pool, operation, &step, &succeeded);
    require_same("the results differ", wanted, got);
    return succeeded;
}

static void require_remount_changes_nothing(const struct side *pool)
{
    struct text before = tree_of(pool, DETAIL_EXACT);
    remount();
    struct text after = tree_of(pool, DETAIL_EXACT);
    require_same("the remount changed the tree", before, after);
}

static void require_same_trees(const struct side *plain, const struct side *pool)
{
    struct text wanted = tree_of(plain, DETAIL_PORTABLE);
    struct text got = tree_of(pool, DETAIL_PORTABLE);
    require_same("the trees differ", wanted, got);
}

int main(int argc, char **argv)
{
    if (argc != 5)
        errx(2, "usage: differential /PLAIN /POOL SEED STEPS\n"
                "With CHECK_FROM=STEP set, the trees are compared after every step from that one.");
    struct side plain = {.top = argv[1]}, pool = {.top = argv[2]};
    memset(plain.files, -1, sizeof plain.files);
    memset(pool.files, -1, sizeof pool.files);
    unsigned long seed = strtoul(argv[3], NULL, 10);
    unsigned long steps = strtoul(argv[4], NULL, 10);
    const char *check_from = getenv("CHECK_FROM");
    unsigned long first_checked = check_from ? strtoul(check_from, NULL, 10) : steps;
    warnx("seed %lu", seed);
    random_state[1] = (unsigned short)seed;
    random_state[2] = (unsigned short)(seed >> 16);
    for (size_t i = 0; i < sizeof noise; i++)
        noise[i] = (char)random_below(256);
    if (setgroups(0, NULL))
        err(1, "setgroups");

    unsigned long successes = 0;
    for (unsigned long number = 1; number <= steps; number++) {
        if (take_step(&plain, &pool, number))
            successes++;
        if (number % STEPS_PER_REMOUNT == 0) {
            close_files(&plain);
            close_files(&pool);
            require_remount_changes_nothing(&pool);
        }
        if (number % STEPS_PER_TREE_CHECK == 0 || number >= first_checked)
            require_same_trees(&plain, &pool);
    }
    warnx("%lu of %lu calls succeeded, and all agreed", successes, steps);
    /* Agreement proves little if most calls fail, so more than a third must have succeeded. */
    return successes * 3 > steps ? 0 : 1;
}
