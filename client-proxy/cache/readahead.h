/*
 * Detects sequential reading and fetches ahead of it: the next chunks of a file, and the next files of a
 * folder that is being read in name order. Call everything on the loop's thread.
 */
#pragma once

#include "client-proxy/cache/content.h"

struct readahead;

/* One open file's progress. Starts zeroed. */
struct read_stream {
	uint64_t next, run; /* the next sequential offset, and the bytes read in sequence so far */
	uint64_t asked_to;  /* the first chunk that has not been asked for */
	unsigned flags;	    /* from readahead_note */
	/* Whether readahead_prefetch has run, and whether this stream has a share of READAHEAD_BUDGET. */
	bool started, counted;
};

struct readahead *readahead_new(struct db *db, struct content *content, struct settings *settings);
void readahead_free(struct readahead *readahead);

/* Records a read, and returns the FETCH_ flags to give content_read for it. `data_size` leaves out holes. */
unsigned readahead_note(struct readahead *readahead, struct read_stream *stream, uint64_t data_size,
			uint64_t offset, size_t size);

/* Fetches ahead of the read last noted. Call it once that read's own fetch is on its way. */
void readahead_prefetch(struct readahead *readahead, struct read_stream *stream, uint64_t ino,
			uint64_t file_size);

/* Call when the file is closed. */
void readahead_end(struct readahead *readahead, struct read_stream *stream);
