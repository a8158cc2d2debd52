/* records.c: a sound database whose rows hold any values, or are gone. */
#include <sqlite3.h>

#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/specimen.h"
#include "tests/sim/harness.h"

/* Every column of every table, with the key that picks one of its rows. */
static const char columns_sql[] =
    "SELECT t.name, c.name,"
    " (SELECT group_concat(k.name) FROM pragma_table_info(t.name) k WHERE k.pk)"
    " FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table'";

struct column {
    char table[32], name[32], key[64];
};

static struct column columns[128];
static size_t column_count;

static int note_column(void *context, int count, char **values, char **names)
{
    (void)context, (void)count, (void)names;
    require(column_count < COUNT_OF(columns), "the schema has too many columns");
    struct column *column = &columns[column_count++];
    sqlite3_snprintf(sizeof column->table, column->table, "%s", values[0]);
    sqlite3_snprintf(sizeof column->name, column->name, "%s", values[1]);
    sqlite3_snprintf(sizeof column->key, column->key, "%s", values[2]);
    return 0;
}

/* SQL for the column's new value, or NULL to delete the row. */
static char *new_value(struct input *input, const char *name)
{
    unsigned choice = (unsigned)input_take(input, 1);
    long long number = (long long)input_take(input, 1U << (choice / 8 % 4));
    switch (choice % 8) {
    case 0:
        return NULL;
    case 1:
        return sqlite3_mprintf("%s + %d", name, (int)(int8_t)number);
    case 2:
        return sqlite3_mprintf("zeroblob(%lld)", number & 0x1ffff);
    case 3:
        return sqlite3_mprintf("substr(%s, 1, %lld)", name, number & 0xff);
    case 4: {
        int at = (int)(number & 0xff);
        return sqlite3_mprintf("CAST(substr(%s, 1, %d) || x'%02x' || substr(%s, %d) AS BLOB)", name,
                               at, (unsigned)input_take(input, 1), name, at + 2);
    }
    case 5:
        return sqlite3_mprintf("(1 << %lld) - %lld", number & 63, number >> 6 & 3);
    default:
        return sqlite3_mprintf("%lld", number);
    }
}

static void change_row(sqlite3 *db, struct input *input)
{
    const struct column *column = &columns[input_take(input, 1) % column_count];
    int row = (int)(input_take(input, 1) % 16);
    char *value = new_value(input, column->name);
    char *verb = value ? sqlite3_mprintf("UPDATE OR REPLACE %s SET %s = %z", column->table,
                                         column->name, value)
                       : sqlite3_mprintf("DELETE FROM %s", column->table);
    char *sql = sqlite3_mprintf("%z WHERE (%s) = (SELECT %s FROM %s LIMIT 1 OFFSET %d)", verb,
                                column->key, column->key, column->table, row);
    int status = sqlite3_exec(db, sql, NULL, NULL, NULL);
    require(status != SQLITE_ERROR, "%s: %s", sql, sqlite3_errmsg(db));
    sqlite3_free(sql);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
    struct input input = {bytes, size};
    struct specimen *specimen = specimen_new();
    sqlite3 *db;
    sqlite3_int64 length = (sqlite3_int64)specimen->page_count * SECTOR_BYTES;
    int status = sqlite3_open(":memory:", &db);
    require(status == SQLITE_OK, "cannot open a database");
    status = sqlite3_deserialize(db, "main", (unsigned char *)specimen->pages, length,
                                 sizeof specimen->pages, 0);
    require(status == SQLITE_OK, "cannot load the database");
    if (column_count == 0) {
        status = sqlite3_exec(db, columns_sql, note_column, NULL, NULL);
        require(status == SQLITE_OK, "cannot list the columns");
    }

    while (input.left)
        change_row(db, &input);

    /* SQLite has changed the pages in place, so this only asks for their new length. */
    const unsigned char *pages = sqlite3_serialize(db, "main", &length, SQLITE_SERIALIZE_NOCOPY);
    require(pages, "cannot store the database");
    status = sqlite3_close(db);
    require(status == SQLITE_OK, "cannot close the database");
    specimen->page_count = (size_t)(length / SECTOR_BYTES);
    specimen->root.tree.page_count = specimen->page_count;
    specimen_put_pages(specimen, input);
    specimen_exercise(specimen);
    return 0;
}
