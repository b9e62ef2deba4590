/* Follows a reader through a file, and through the files of a folder, and fetches ahead of it. */
#pragma once

#include "client-proxy/cache/content.h"

struct readahead;

/* One open file's progress. Starts zeroed. */
struct read_stream {
	uint64_t next, run; /* where a read that goes on would start, and how much came before it in a row */
	uint64_t asked_to;  /* the first chunk that has not been asked for */
	bool started, counted;
};

struct readahead *readahead_new(struct db *db, struct content *content, struct settings *settings);
void readahead_free(struct readahead *readahead);

/* Notes a read, and returns the supplier's flags for it. */
unsigned readahead_note(struct readahead *readahead, struct read_stream *stream, uint64_t file_size,
			uint64_t offset, size_t size);

/* Fetches ahead of the read last noted. Call it once that read's own fetch is on its way. */
void readahead_go(struct readahead *readahead, struct read_stream *stream, uint64_t ino, uint64_t file_size);

void readahead_end(struct readahead *readahead, struct read_stream *stream);
