/*
 * What the laptop knows about the zeroes in each file's current content. It is kept in the database, so it
 * serves offline and after a remount, and takes no room in the cache.
 *
 * A file's map says where the desktop's file has holes. It is fetched a stretch at a time, when needed, and
 * only for a file whose block count shows that it is sparse. A chunk is empty if it lies within a hole, or
 * if it was fetched or written and held only zeroes. The cache never holds an empty chunk.
 *
 * content.c drops this knowledge along with the chunks. Functions that take a struct db only read, and
 * another thread may call them. The others belong to the loop's thread.
 */
#pragma once

#include "client-proxy/cache/cache.h"
#include "client-proxy/metadata/queries.h"

/* For each file and `kind`, the rows form a set of ranges as in ranges.h. holes.c lists the kinds. */
#define HOLES_SCHEMA "CREATE TABLE holes(ino, kind, stop, start, PRIMARY KEY(ino, kind, stop)) WITHOUT ROWID;"

struct holes;

struct holes *holes_new(struct db *db, struct queries *queries, struct cache *cache);
void holes_free(struct holes *holes); /* after queries_stop */

/* The index of the first chunk from `key` on that is not known to be empty. */
uint64_t holes_skip_empty(const struct holes *holes, struct chunk_key key);

/* The chunk if it is known to be empty, else NULL. The caller unrefs it. */
GBytes *holes_get_chunk(const struct holes *holes, struct chunk_key key);

/* If `bytes` are all zeroes, records that the chunk is empty and returns true. */
bool holes_take_chunk(struct holes *holes, struct chunk_key key, GBytes *bytes);

/* Records a hole that this laptop's own change has made in a file that now has `size` bytes. */
void holes_add(struct holes *holes, uint64_t ino, struct extent hole, uint64_t size);

/* Forgets all about the file's chunks from `first` up to but not including `end`. */
void holes_drop(struct holes *holes, uint64_t ino, uint64_t first, uint64_t end);

/*
 * Call when the file has changed or gone. Forgets all about it, but leaves `heir` a hint of which chunks were
 * empty. `heir` is the file itself, its successor or 0. Returns whether `heir` has any hints.
 */
bool holes_outdate(struct holes *holes, uint64_t ino, uint64_t heir);

/* The first chunk from `key` on that was empty and is not known to be so now, or UINT64_MAX. */
uint64_t holes_next_unconfirmed(const struct holes *holes, struct chunk_key key);

/* Records that the chunk is empty if `digest`, which is of its current `size` bytes, proves that. */
void holes_confirm(struct holes *holes, struct chunk_key key, size_t size, const uint8_t *digest);

/* Forgets the hints that holes_outdate has left. */
void holes_drop_unconfirmed(struct holes *holes, uint64_t ino);

/* Forgets the file's map, but not which chunks are empty. */
void holes_unmap(struct holes *holes, uint64_t ino);

/* Forgets all about the file unless the cache protects it. With `ino` 0, does so for every file. */
void holes_evict(struct holes *holes, uint64_t ino);

/* How many bytes of the file lie in empty chunks. */
uint64_t holes_empty_bytes(const struct holes *holes, uint64_t ino);

/* How much of a file of `size` bytes the cache would have to hold. It is an estimate until all is mapped. */
uint64_t holes_data_size(struct db *db, uint64_t ino, uint64_t size);

/* A stretch of a file that is all of one kind. It is safe to take UNMAPPED for DATA. */
struct stretch {
	enum { STRETCH_DATA, STRETCH_HOLE, STRETCH_UNMAPPED } kind;
	uint64_t end;
};

/* The stretch that starts at `offset`. The next may be of the same kind. */
struct stretch holes_stretch(const struct holes *holes, uint64_t ino, uint64_t offset);

/*
 * Asks the pump for the map from `offset` on, where holes_stretch has found it UNMAPPED. `done` runs as
 * queries.h says, and the answer may cover only part of the rest of the file.
 */
typedef void (*mapped_fn)(void *context, int error);
void holes_map(struct holes *holes, uint64_t ino, uint64_t offset, bool urgent, mapped_fn done,
	       void *context);

/* Whether the chunk may be empty, and the pump could say so. */
bool holes_is_worth_mapping(const struct holes *holes, struct chunk_key key, const struct attr *attr);

/* Call when a chunk is about to be fetched. If it is worth mapping, that starts beside the fetch. */
void holes_note_miss(struct holes *holes, struct chunk_key key, const struct attr *attr);

/* Calls `mapped` whenever the pump has sent more of a file's map, until holes_free. */
void holes_watch(struct holes *holes, void (*mapped)(void *context, uint64_t ino), void *context);
