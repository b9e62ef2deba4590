/* What the fuzz targets share. Each fuzz_*.c defines the first two functions. */
#pragma once

#include "common/base/wire.h"

/* Runs once, and calls add_seed with well-formed inputs to start from. */
void fuzz_prepare(void);
void fuzz_one(struct reader in);

/* An input that starts with the byte `choice`, by which a target picks one of its parsers. */
GByteArray *seed_for(uint8_t choice);
void add_seed(GByteArray *input); /* takes it */
void add_text_seed(uint8_t choice, const char *text);

/* The rest of the input as a string, cut at any NUL. */
char *rest_as_text(const struct reader *in);

/* Wraps the rest of the input in a zstd frame, so that the fuzzer need not guess at checksums. */
void put_packed(GByteArray *out, const struct reader *in);

/* A path in a folder of this run's own, which `make` removes. */
char *scratch_path(const char *name);
void remove_tree(const char *path);

/*
 * A script is a run of tunnel messages: u8 type, u8 tag, two bytes of length, and the body. A length
 * that is too long takes what is left, so every input is a script.
 */
struct step {
	uint8_t type, tag;
	struct reader body;
};
bool script_next(struct reader *script, struct step *step);

/* Appends a message, and empties `body` for the next. */
void script_add(GByteArray *script, uint8_t type, uint8_t tag, GByteArray *body);
