/* schema.h: the tables, as the steps that bring a database from each version to the next. */
#pragma once

enum {
    SCHEMA_VERSION = 1
};
extern const char *const schema_steps[SCHEMA_VERSION];
