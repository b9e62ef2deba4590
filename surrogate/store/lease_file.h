/*
 * The file "stagefs-leases" under --dir, which lets registrations outlast a restart.
 * docs/internals/formats.md gives its format. It has a fixed-size slot for each registration, which is
 * overwritten in place, so that saving needs no free space and a torn write costs one registration.
 *
 * Functions block on the disk. Use a file from one thread at a time.
 */
#pragma once

#include "surrogate/store/disk.h"

enum { LEASE_SECRET_SIZE = 32 };

/* Where a request came from: an IPv4 address mapped into IPv6, or the first 64 bits of an IPv6 one. */
struct origin {
	uint8_t bytes[16];
};

/* Times are by clock_now. After a restart they may be negative. */
struct lease_record {
	uint32_t slot;
	bool ended; /* the slot is free, and the other fields mean nothing */
	uint8_t id[SURROGATE_ID_SIZE], key[SURROGATE_KEY_SIZE];
	struct origin origin;
	uint64_t ceilings[SENDERS]; /* no request with a higher counter has been acted on */
	int64_t renewed;	    /* the time since includes the time that the surrogate was down */
	int64_t heard;		    /* the time since does not */
	struct disk_usage usage;
};

struct lease_file;

/*
 * Reads the file. What is missing or damaged counts as empty. Fails with *why if the file cannot be
 * opened, or with -EPROTONOSUPPORT if a newer version wrote it.
 */
int lease_file_open(struct disk *disk, struct lease_file **file, char **why);
void lease_file_close(struct lease_file *file);
void lease_file_remove(struct disk *disk);

/* Reads one slot, and returns false past the last. */
bool lease_file_get(const struct lease_file *file, uint32_t slot, struct lease_record *record);

/* The disk space that the stored registrations' blobs take. */
uint64_t lease_file_space_used(const struct lease_file *file);

/* A random key of LEASE_SECRET_SIZE bytes that lasts as long as the file. */
const uint8_t *lease_file_secret(const struct lease_file *file);

/* The wall time at which the previous run last wrote the file. */
int64_t lease_file_last_written(const struct lease_file *file);

/*
 * Stores the records and the present time durably. If that fails it deletes the file instead, and the
 * next call writes all of it. So 0 means that a restart will not find older records than these.
 */
int lease_file_write(struct lease_file *file, const struct lease_record *records, size_t count);

/* A reading of the machine's clocks. */
struct clock_reading {
	uint8_t boot[16]; /* a hash of the kernel's boot id, or zeroes if that is unknown */
	int64_t uptime, wall;
};

/*
 * The time between two readings. Within one boot it is exact. Across boots only the wall clock can tell,
 * and one that went back, or forward by over a year, was wrong at one end. The result is then 0.
 */
int64_t time_between(const struct clock_reading *before, const struct clock_reading *after);
