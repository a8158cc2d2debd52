/* base_test.c: the hash table, sets of bits, paths, locks and assertions of fs/base. */
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/base/bits.h"
#include "fs/base/hash_table.h"
#include "fs/base/lock.h"
#include "fs/base/path.h"
#include "fs/base/thread.h"
#include "tests/unit/unit.h"

/* There are more items than buckets, so that every bucket has a chain. */
enum {
    BUCKETS = 4,
    ITEMS = 12
};

static struct item {
    bool in_use;
    struct hash_link link;
} items[ITEMS];

static struct hash_table table;

static int set_up(void **state)
{
    (void)state;
    assert_int_equal(hash_table_init(&table, BUCKETS), 0);
    for (unsigned key = 0; key < ITEMS; key++) {
        items[key].in_use = false;
        hash_table_add(&table, &items[key].link, key);
    }
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    hash_table_take_all(&table);
    hash_table_destroy(&table);
    return 0;
}

static struct item *find_item(uint64_t key)
{
    return HASH_ITEM(hash_table_find(&table, key), struct item, link);
}

/* Returns the keys that a walk meets, as a set of bits. */
static uint64_t walk_table(void)
{
    uint64_t keys = 0;
    for (struct hash_link *link = hash_table_first(&table); link;
         link = hash_table_next(&table, link)) {
        assert_false(has_bit(keys, (unsigned)link->key));
        keys |= bit((unsigned)link->key);
    }
    assert_int_equal(count_bits(keys), table.count);
    return keys;
}

TEST(removing_a_key_keeps_the_rest_of_its_chain)
{
    hash_table_remove(&table, &items[5].link);
    assert_null(find_item(5));
    assert_ptr_equal(find_item(1), &items[1]);
    assert_ptr_equal(find_item(9), &items[9]);
    assert_int_equal(walk_table(), bit(ITEMS) - 1 - bit(5));
}

TEST(taking_all_gives_each_link_and_empties_the_table)
{
    uint64_t keys = 0;
    for (struct hash_link *link = hash_table_take_all(&table); link; link = link->next)
        keys |= bit((unsigned)link->key);
    assert_int_equal(keys, bit(ITEMS) - 1);
    assert_int_equal(walk_table(), 0);
}

static bool evict_if_unused(struct hash_link *link)
{
    return !HASH_ITEM(link, struct item, link)->in_use;
}

TEST(eviction_spares_what_is_in_use_and_goes_on_where_it_stopped)
{
    items[4].in_use = true;
    hash_table_evict(&table, 0, 1, evict_if_unused);
    uint64_t left = bit(ITEMS) - 1 - bit(0) - bit(8);
    assert_int_equal(walk_table(), left);

    hash_table_evict(&table, 0, 1, evict_if_unused);
    left -= bit(1) + bit(5) + bit(9);
    assert_int_equal(walk_table(), left);

    hash_table_evict(&table, table.count, BUCKETS, evict_if_unused);
    assert_int_equal(walk_table(), left);
}

TEST(break_ends_a_loop_over_bits)
{
    uint64_t met = 0;
    for_each_bit (index, bit(0) | bit(7) | bit(40) | bit(63)) {
        if (index == 40)
            break;
        met |= bit(index);
    }
    assert_int_equal(met, bit(0) | bit(7));
}

TEST(a_path_is_within_a_folder_only_by_whole_names)
{
    assert_true(path_is_within("/mnt/disk1", "/mnt/disk1"));
    assert_true(path_is_within("/mnt/disk1/pool", "/mnt/disk1"));
    assert_true(path_is_within("/mnt", "/"));
    assert_false(path_is_within("/mnt/disk10", "/mnt/disk1"));
    assert_false(path_is_within("/mnt", "/mnt/disk1"));
}

static struct mutex mutex = MUTEX_INITIALIZER;
static struct ticket_lock ticket_lock;

static void *look_at_locks(void *holds_either)
{
    *(bool *)holds_either = mutex_is_held(&mutex) || ticket_lock_is_held(&ticket_lock);
    return NULL;
}

TEST(a_lock_is_held_only_by_the_thread_that_took_it)
{
    ticket_lock_init(&ticket_lock, &mutex);
    mutex_lock(&mutex);
    ticket_lock_acquire(&ticket_lock);
    assert_true(mutex_is_held(&mutex));
    assert_true(ticket_lock_is_held(&ticket_lock));

    pthread_t other;
    bool other_holds_either = true;
    assert_int_equal(thread_start(&other, "other", look_at_locks, &other_holds_either), 0);
    thread_join(other);
    assert_false(other_holds_either);

    ticket_lock_release(&ticket_lock);
    mutex_unlock(&mutex);
    assert_false(mutex_is_held(&mutex));
    assert_false(ticket_lock_is_held(&ticket_lock));
}

/* Runs `body` in a child process, and tells whether that aborted. */
static bool aborts(void (*body)(void))
{
    pid_t child = fork();
    assert_true(child >= 0);
    if (child == 0) {
        const struct rlimit no_core_file = {0};
        if (setrlimit(RLIMIT_CORE, &no_core_file) != 0)
            _exit(EXIT_FAILURE);
        body();
        _exit(EXIT_SUCCESS);
    }
    int status;
    assert_int_equal(waitpid(child, &status, 0), child);
    return WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT;
}

static void unlock_without_holding(void)
{
    mutex_unlock(&mutex);
}

static void fail_a_thorough_assertion(void)
{
    ASSERT_THOROUGH(mutex_is_held(&mutex));
}

TEST(only_the_thorough_assertions_can_be_turned_off)
{
    thorough_assertions = false;
    assert_true(aborts(unlock_without_holding));
    assert_false(aborts(fail_a_thorough_assertion));
    thorough_assertions = true;
    assert_true(aborts(fail_a_thorough_assertion));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(removing_a_key_keeps_the_rest_of_its_chain),
        WITH_FIXTURE(taking_all_gives_each_link_and_empties_the_table),
        WITH_FIXTURE(eviction_spares_what_is_in_use_and_goes_on_where_it_stopped),
        cmocka_unit_test(break_ends_a_loop_over_bits),
        cmocka_unit_test(a_path_is_within_a_folder_only_by_whole_names),
        cmocka_unit_test(a_lock_is_held_only_by_the_thread_that_took_it),
        cmocka_unit_test(only_the_thorough_assertions_can_be_turned_off),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
