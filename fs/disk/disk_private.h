/* disk_private.h: what a disk's queues (disk.c) and its file calls (files.c) share. */
#pragma once
#include "fs/disk/disk.h"
#include "fs/disk/thread.h"

enum {
    READ_FILES = 64,
    WRITE_FILES = 12,
    DIRTY_FOLDERS = 12,
    WORKERS = 4
};

/* Background reads go one at a time, which keeps them in order and out of the others' way. */
enum lane_kind {
    LANE_CHANGES,
    LANE_BACKGROUND,
    LANE_READS,
    LANES
};

struct disk_request {
    struct disk *disk;
    struct disk_call call;
    char name[DISK_NAME_BYTES];
    struct disk_reply reply;
    int result;
    bool done, abandoned, flush_failed;
    struct worker *worker; /* while one runs it */
    struct disk_request *next;
    struct disk_span spans[];
};

struct open_file {
    char name[DISK_NAME_BYTES]; /* empty once nobody new may use it */
    int handle;                 /* -1 in a free slot */
    unsigned users;
    bool dirty;
    uint64_t last_use;
};

struct lane {
    struct disk_request *first, *last;
    pthread_cond_t work;
    unsigned running;
};

struct worker {
    struct disk *disk;
    struct lane *lane;
    pthread_t thread;
    bool started, busy;
    _Atomic int64_t call_started_ms;
};

struct disk {
    struct disk_context context;
    struct directory_info info;

    pthread_mutex_t lock; /* a leaf: no other lock is taken, and no I/O done, under it */
    pthread_cond_t done;
    atomic_uint holders;
    unsigned references; /* one for all the holders, and one for each thread */
    bool closing, stuck, damage_reported;
    struct lane lanes[LANES];
    struct worker workers[WORKERS]; /* one for each lane, and the rest for reads */
    struct disk_health health;
    unsigned failed_reads_in_a_row;
    uint64_t use_clock;
    _Atomic uint64_t names_changed;
    struct open_file read_files[READ_FILES];

    /* Only the one running change touches these. */
    int directory, lock_file;
    struct directory_info opened;
    struct open_file write_files[WRITE_FILES];
    char dirty_folders[DIRTY_FOLDERS][DISK_NAME_BYTES];
    unsigned dirty_folder_count;
    uint64_t write_clock, unmeasured_bytes;
};

/* None of these is called with the lock held. */
int files_execute(struct disk_request *request);
/* Serves a read if that takes no waiting. */
bool files_read_cached(struct disk_request *request);
void files_close_all(struct disk *disk);

size_t disk_bytes_to_write(const struct disk_call *call);
void disk_note_read(struct disk *disk, int result);
void disk_note_progress(struct disk_request *request);
