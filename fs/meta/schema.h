/* schema.h: the tables, as the steps that bring a database from each version to the next. */
#pragma once

enum {
    SCHEMA_VERSION = 2
};

/* Step i is the SQL that turns version i into version i + 1. Version 0 is an empty database. */
extern const char *const schema_steps[SCHEMA_VERSION];
