/* mount_options.c: the table of mount options, and the parser that follows it.
 *
 * docs/contributing.md says how to add one. */
#include "tools/cli/mount_options.h"

#include <fnmatch.h>
#include <stdlib.h>
#include <string.h>

#include "fs/fuse/operations.h"
#include "tools/cli/cli.h"
#include "tools/cli/target.h"

enum {
    MS_PER_S = 1000,
    SECONDS_MAX = 3600,
    NAME_BYTES = 64 /* of an option's name, when it is compared with a misspelling */
};

/* The option's pattern has made sure that there is an equals sign. */
static const char *value_of(const char *option)
{
    return strchr(option, '=') + 1;
}

static unsigned seconds_to_ms(const char *name, const char *seconds)
{
    unsigned ms = (unsigned)cli_decimal(name, seconds, MS_PER_S, SECONDS_MAX);
    if (ms == 0)
        cli_usage_error("%s takes a number of seconds above 0", name);
    return ms;
}

static void set_read_only(struct mount_options *options, const char *option)
{
    (void)option;
    options->pool.access = POOL_READ;
}

static void set_read_write(struct mount_options *options, const char *option)
{
    (void)option;
    options->pool.access = POOL_WRITE;
}

static void set_degraded(struct mount_options *options, const char *option)
{
    (void)option;
    options->pool.degraded = true;
}

static void set_no_healing(struct mount_options *options, const char *option)
{
    (void)option;
    options->pool.no_healing = true;
}

static void set_cache_size(struct mount_options *options, const char *option)
{
    options->pool.cache_bytes = cli_size("cache_size", value_of(option));
}

static void set_commit(struct mount_options *options, const char *option)
{
    options->pool.commit_ms = seconds_to_ms("commit", value_of(option));
}

static void set_disk_timeout(struct mount_options *options, const char *option)
{
    options->pool.disk_timeout_ms = seconds_to_ms("disk_timeout", value_of(option));
}

static void set_on_event(struct mount_options *options, const char *option)
{
    free(options->on_event);
    options->on_event = target_absolute(value_of(option));
}

static void set_log(struct mount_options *options, const char *option)
{
    free(options->log_path);
    options->log_path = target_absolute(value_of(option));
}

static void pass_to_kernel(struct mount_options *options, const char *option)
{
    if (fuse_opt_add_opt_escaped(&options->fuse_options, option) != 0)
        cli_out_of_memory();
}

static void ignore(struct mount_options *options, const char *option)
{
    (void)options, (void)option;
}

struct known_option {
    const char *pattern; /* for fnmatch */
    /* It is given the whole option, such as "commit=5". */
    void (*handle)(struct mount_options *options, const char *option);
};

/* The first row that matches is the one that is used. */
static const struct known_option OPTIONS[] = {
    {"ro", set_read_only},
    {"rw", set_read_write},
    {"degraded", set_degraded},
    {"noheal", set_no_healing},
    {"cache_size=*", set_cache_size},
    {"commit=*", set_commit},
    {"disk_timeout=*", set_disk_timeout},
    {"on_event=*", set_on_event},
    {"log=*", set_log},

    {"allow_other", pass_to_kernel},
    {"allow_root", pass_to_kernel},
    {"suid", pass_to_kernel},
    {"nosuid", pass_to_kernel},
    {"dev", pass_to_kernel},
    {"nodev", pass_to_kernel},
    {"exec", pass_to_kernel},
    {"noexec", pass_to_kernel},
    {"sync", pass_to_kernel},
    {"async", pass_to_kernel},
    {"atime", pass_to_kernel},
    {"noatime", pass_to_kernel},
    {"*context=*", pass_to_kernel},

    /* These are meant for mount(8) and systemd. */
    {"defaults", ignore},
    {"auto", ignore},
    {"noauto", ignore},
    {"nofail", ignore},
    {"_netdev", ignore},
    {"user", ignore},
    {"user=*", ignore},
    {"users", ignore},
    {"nouser", ignore},
    {"owner", ignore},
    {"group", ignore},
    {"[xX]-*", ignore},
    {"comment=*", ignore},

    /* These mean nothing here, because reading never sets an access time. */
    {"relatime", ignore},
    {"norelatime", ignore},
    {"diratime", ignore},
    {"nodiratime", ignore},
    {"strictatime", ignore},
    {"nostrictatime", ignore},
    {"lazytime", ignore},
    {"nolazytime", ignore},

    /* The daemon always asks for this one. */
    {"default_permissions", ignore},
    {0},
};

static void copy_name(char name[NAME_BYTES], const char *option)
{
    int length = (int)strcspn(option, "=");
    snprintf(name, NAME_BYTES, "%.*s", length, option);
}

static noreturn void refuse_option(const char *option)
{
    char typed[NAME_BYTES];
    copy_name(typed, option);
    if (strcmp(typed, "remount") == 0)
        cli_usage_error("a pool cannot be remounted; unmount it and mount it again");
    for (const struct known_option *known = OPTIONS; known->pattern; known++) {
        char name[NAME_BYTES];
        copy_name(name, known->pattern);
        const char *value_hint = strchr(known->pattern, '=') ? "=..." : "";
        if (cli_resembles(typed, name))
            cli_usage_error("unknown mount option '%s'; did you mean '%s%s'?", option, name,
                            value_hint);
    }
    cli_usage_error("unknown mount option '%s'", option);
}

static void apply_option(struct mount_options *options, const char *option)
{
    for (const struct known_option *known = OPTIONS; known->pattern; known++) {
        if (fnmatch(known->pattern, option, 0) == 0) {
            known->handle(options, option);
            return;
        }
    }
    refuse_option(option);
}

/* Copies the list's first option, and returns the rest of the list. A comma stays in an option
 * after a backslash, or between double quotes as in fstab. */
static const char *split_at_comma(const char *list, char *option)
{
    size_t length = 0;
    bool quoted = false;
    while (*list && (quoted || *list != ',')) {
        if (*list == '"')
            quoted = !quoted;
        if (list[0] == '\\' && list[1] == ',')
            list++;
        option[length] = *list;
        length++;
        list++;
    }
    option[length] = '\0';
    return *list == ',' ? list + 1 : list;
}

struct mount_options mount_options_default(void)
{
    return (struct mount_options){.pool.access = POOL_WRITE};
}

void mount_options_parse(struct mount_options *options, const char *list)
{
    char *option = cli_need_memory(malloc(strlen(list) + 1));
    while (*list) {
        list = split_at_comma(list, option);
        if (option[0] != '\0')
            apply_option(options, option);
    }
    free(option);
}

void mount_options_free(struct mount_options *options)
{
    free(options->fuse_options);
    free(options->on_event);
    free(options->log_path);
}
