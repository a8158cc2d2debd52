/* field.h: GF(2^w) through gf-complete, made safe for any thread and any alignment. */
#pragma once
#include "codec/kernel.h"

struct sd_field;

/* Returns the field of w = 4, 8, 16 or 32 bits, which lasts as long as the process, or NULL. */
struct sd_field *sd_field_get(unsigned w);

uint32_t sd_field_multiply(struct sd_field *field, uint32_t a, uint32_t b);
uint32_t sd_field_inverse(struct sd_field *field, uint32_t nonzero);

/* The vector kernels' tables, or NULL for a field whose elements are wider than a byte. */
const struct sd_byte_tables *sd_field_tables(const struct sd_field *field);

/* Does a job with gf-complete's region multiplication. */
void sd_field_combine(struct sd_field *field, const struct sd_combination *job, size_t bytes);
