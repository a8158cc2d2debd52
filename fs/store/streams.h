/* streams.h: what a commit asks of the streams. store.h has the calls that append to them. */
#pragma once
#include "fs/store/store.h"

struct streams;

int streams_new(struct streams **out);
/* Their segments and runs are freed by their owners. It needs no lock, and accepts NULL. */
void streams_free(struct streams *streams);

/* Seals the run that one stream is filling, if there is one. */
void streams_seal(struct store *store, unsigned index);
/* Seals the run of every stream, and closes the segments that have no live bytes. The commit codes
 * those runs itself. */
void streams_checkpoint(struct store *store);
/* Closes the segments that have lost a column since they were made, so that no more data goes
 * where it would have less parity. */
void streams_close_failed(struct store *store);
