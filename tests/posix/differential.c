/* differential.c: makes the same random calls, as three users, in a mount and in a plain
 * directory, and stops at the first result, errno or tree that differs. */
#include <err.h>
#include <errno.h>
#include <grp.h>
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
    MAX_DEPTH = 5
};

struct side {
    const char *top;
    int files[SLOTS];
};

static unsigned short dice[3];
static char noise[2 * NOISE_BYTES];
static char last_step[512];

static unsigned below(unsigned bound)
{
    return (unsigned)nrand48(dice) % bound;
}

static void enter(const struct side *side)
{
    if (chdir(side->top))
        err(1, "%s", side->top);
}

/* Mostly follows directories that exist, so that most calls get past the lookup. */
static void draw_path(char *path)
{
    for (size_t depth = 0;; depth++) {
        struct stat status;
        path[2 * depth] = (char)('a' + below(NAMES));
        path[2 * depth + 1] = 0;
        bool directory = !lstat(path, &status) && S_ISDIR(status.st_mode);
        if (depth == MAX_DEPTH || below(100) >= (directory ? 75 : 3))
            return;
        path[2 * depth + 1] = '/';
    }
}

/* Every order of size, and often on the edge of a page or of a sector's payload. */
static unsigned draw_size(void)
{
    unsigned size = below(NOISE_BYTES >> below(14)), edge = below(4);
    return edge == 0 ? size / 4096 * 4096 : edge == 1 ? size / 4080 * 4080 : size;
}

static mode_t draw_mode(void)
{
    static const mode_t modes[] = {0777, 0777, 0777, 0666, 0755, 0700, 01777, 02777, 02766, 06777};
    return modes[below(sizeof modes / sizeof *modes)];
}

static void draw_step(struct step *step)
{
    draw_path(step->path);
    draw_path(step->other_path);
    step->slot = below(SLOTS);
    step->other_slot = below(SLOTS);
    step->offset = draw_size();
    step->other_offset = draw_size();
    step->length = draw_size();
    step->length += !step->length;
    step->bytes = noise + below(NOISE_BYTES);
    step->mode = draw_mode();
    step->user = below(2) ? 0 : FIRST_USER + below(2);
    step->choice = below(1U << 30);
    umask(below(4) ? 0 : 022);
}

static const struct operation *draw_operation(void)
{
    for (;;)
        for (const struct operation *operation = operations; operation->name; operation++)
            if (below(1000) < operation->weight)
                return operation;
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

/* Frees both. */
static void require_same(const char *what, struct text wanted, struct text got)
{
    const char *left = wanted.bytes, *right = got.bytes;
    while (*left || *right) {
        int left_length = (int)strcspn(left, "\n"), right_length = (int)strcspn(right, "\n");
        if (left_length != right_length || memcmp(left, right, (size_t)left_length) != 0)
            errx(1, "%s\nafter  %s\nwanted %.*s\ngot    %.*s", what, last_step, left_length, left,
                 right_length, right);
        left += left_length + 1;
        right += right_length + 1;
    }
    free(wanted.bytes);
    free(got.bytes);
}

static struct text outcome(struct side *side, const struct operation *operation,
                           const struct step *step, bool *succeeded)
{
    struct text text;
    FILE *out = begin_text(&text);
    enter(side);
    if (setegid(step->user) || seteuid(step->user))
        err(1, "becoming user %u", step->user);
    int64_t result = operation->run(step, side->files, out);
    *succeeded = result >= 0;
    fprintf(out, " result=%jd (%s)\n", (intmax_t)result, strerror(*succeeded ? 0 : errno));
    if (seteuid(0) || setegid(0))
        err(1, "becoming root");
    end_text(out);
    return text;
}

static struct text tree_of(const struct side *side, bool exact)
{
    struct text text;
    FILE *out = begin_text(&text);
    enter(side);
    describe_tree(out, ".", exact);
    end_text(out);
    return text;
}

static void close_files(struct side *side)
{
    for (int *file = side->files; file < side->files + SLOTS; file++) {
        if (*file >= 0 && close(*file))
            err(1, "close");
        *file = -1;
    }
}

static bool take_step(struct side *plain, struct side *pool, unsigned long number)
{
    struct step step;
    enter(plain);
    draw_step(&step);
    const struct operation *operation = draw_operation();
    snprintf(last_step, sizeof last_step,
             "step %lu: %s user=%u paths=%s,%s slots=%u,%u offsets=%jd,%jd length=%zu mode=%o "
             "choice=%u",
             number, operation->name, step.user, step.path, step.other_path, step.slot,
             step.other_slot, (intmax_t)step.offset, (intmax_t)step.other_offset, step.length,
             step.mode, step.choice);
    bool succeeded = false;
    struct text wanted = outcome(plain, operation, &step, &succeeded);
    require_same("the results differ", wanted, outcome(pool, operation, &step, &succeeded));
    return succeeded;
}

int main(int argc, char **argv)
{
    if (argc != 5)
        errx(2, "usage: differential /PLAIN /POOL SEED STEPS\n"
                "With CHECK_FROM=STEP set, the trees are compared after every step from that one.");
    struct side plain = {.top = argv[1]}, pool = {.top = argv[2]};
    memset(plain.files, -1, sizeof plain.files);
    memset(pool.files, -1, sizeof pool.files);
    unsigned long seed = strtoul(argv[3], NULL, 10), steps = strtoul(argv[4], NULL, 10);
    const char *check_from = getenv("CHECK_FROM");
    unsigned long first_checked = check_from ? strtoul(check_from, NULL, 10) : steps, successes = 0;
    warnx("seed %lu", seed);
    dice[1] = (unsigned short)seed;
    dice[2] = (unsigned short)(seed >> 16);
    for (size_t i = 0; i < sizeof noise; i++)
        noise[i] = (char)below(256);
    if (setgroups(0, NULL))
        err(1, "setgroups");

    for (unsigned long number = 1; number <= steps; number++) {
        successes += take_step(&plain, &pool, number);
        if (number % STEPS_PER_REMOUNT == 0) {
            close_files(&plain);
            close_files(&pool);
            struct text before = tree_of(&pool, true);
            remount();
            require_same("the remount changed the tree", before, tree_of(&pool, true));
        }
        if (number % STEPS_PER_TREE_CHECK == 0 || number >= first_checked)
            require_same("the trees differ", tree_of(&plain, false), tree_of(&pool, false));
    }
    warnx("%lu of %lu calls succeeded, and all agreed", successes, steps);
    /* Calls that all fail alike would prove nothing. */
    return successes * 3 > steps ? 0 : 1;
}
