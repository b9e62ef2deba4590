/*
 * This machine's stagefs-pump with every library that it loads, and the loader as "ld.so". Together they run
 * on any Linux of the same architecture.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>

struct pump_bundle;

/* Finds and hashes the files, which blocks for some tens of milliseconds. Returns NULL with *why. */
struct pump_bundle *pump_bundle_new(char **why);
void pump_bundle_free(struct pump_bundle *bundle);

/* "pump-SENDER-CONTENT". Both are hashes; the first is of this machine's and this user's names. */
const char *pump_bundle_name(const struct pump_bundle *bundle);

/*
 * Compresses a little more at each call, and returns NULL. In the end it returns the answer to "send" (see
 * remote_command.h), which the bundle owns.
 */
const GByteArray *pump_bundle_pack(struct pump_bundle *bundle);
