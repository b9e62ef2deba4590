/*
 * The binary encoding of all messages: big-endian integers, and byte strings with a 32-bit length.
 *
 * A reader never reads past its buffer. After the first error it is marked `failed`, and every get
 * returns zeroes or "". So a parser reads all its fields, and then checks wire_done once.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

void wire_put_u8(GByteArray *out, uint8_t value);
void wire_put_u32(GByteArray *out, uint32_t value);
void wire_put_u64(GByteArray *out, uint64_t value);
void wire_put_raw(GByteArray *out, const void *data, size_t size); /* no length in front */
void wire_put_bytes(GByteArray *out, const void *data, size_t size);
void wire_put_string(GByteArray *out, const char *text); /* with its NUL; NULL is sent as "" */

struct reader {
	const uint8_t *data;
	size_t left;
	bool failed;
};

struct reader wire_reader(const void *data, size_t size);
uint8_t wire_get_u8(struct reader *in);
uint32_t wire_get_u32(struct reader *in);
uint64_t wire_get_u64(struct reader *in);
void wire_get_raw(struct reader *in, void *into, size_t size);

/* These return pointers into the buffer. More than `max` bytes, or a NUL inside a string, is an error. */
const uint8_t *wire_get_bytes(struct reader *in, size_t max, size_t *size);
const char *wire_get_string(struct reader *in, size_t max);

/* Marks the reader failed unless `valid`. */
void wire_require(struct reader *in, bool valid);

/* True if there is no error and input is left. Use it as the condition of a loop over records. */
bool wire_more(const struct reader *in);

/* True if there was no error and all input was consumed. */
bool wire_done(const struct reader *in);
