/* glitch.h: makes some files of the pool in gate_fixture.h fail to be read, while their bytes stay
 * good, and watches how many of those bytes the pool then puts at risk. */
#pragma once

/* The files in `bay` whose paths contain `name` fail to open for reading. */
struct glitch {
    unsigned bay;
    const char *name;
    unsigned failures; /* that are still to come */
};
extern struct glitch glitch;
void set_glitch(struct glitch new_glitch);
/* Such files open, but no read of them succeeds, even after a rewrite. */
void fail_all_reads(unsigned bay, const char *name);

/* The most sectors or files, of those that the glitch is aimed at, that were unflushed at once. */
struct risk {
    unsigned sectors, files;
};
extern struct risk most_at_risk;
void watch_risk(struct glitch new_glitch);

/* Makes a pool of two disks, and leaves it open with nothing unflushed. */
void open_pair(void);
/* Repairs its metadata while the files called `name` in bay 1 fail to open so many times. */
struct risk risk_of_repairing(const char *name, unsigned failures);
