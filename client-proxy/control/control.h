/*
 * The Unix socket on which a running mount takes commands, from its owner. Each command is a struct
 * call. The handlers are in commands/, and must validate their input even though the command line checks
 * usage. Everything runs on the loop's thread, and output is buffered, so nothing blocks.
 */
#pragma once

#include <jansson.h>

#include "common/base/loop.h"

struct control;
struct call; /* one command under way; it lives until call_finish or its `cancelled` callback */

/* Makes the socket in the state folder. Calls wait there until control_serve. Fails with *why. */
int control_open(struct loop *loop, const char *state, struct control **control, char **why);

/*
 * Also takes commands from the user `guest`, on a socket at `path`. These are only the commands that concern
 * the mount's files: the others could make root load code, or use its credentials. Returns 0 or -errno.
 */
int control_admit(struct control *control, uid_t guest, const char *path);

/* Cancels the calls under way. One with no `cancelled` callback lives on until its call_finish. */
void control_free(struct control *control);

/* Hands each call to `serve`, which returns false if it does not know the name: "sync", "role add". */
typedef bool (*dispatch_fn)(void *context, const char *name, struct call *call);
void control_serve(struct control *control, dispatch_fn serve, void *context);

/*
 * The operands, as bytes, ending in NULL. A PATH is already clean and relative to the mount's root,
 * which is "".
 */
const char *const *call_operands(const struct call *call);

/* The value of --`name`: "" for a flag, NULL if it was not given. */
const char *call_option(const struct call *call, const char *name);

/* The content of the command's FILE operand, which the command line has read. */
const uint8_t *call_input(const struct call *call, size_t *size);

/*
 * One line for standard output, or for standard error. Pass names through printable() first. A reader
 * that falls 16 MiB behind is told so, and its call is cancelled, though never from inside these.
 */
void call_print(struct call *call, const char *format, ...) G_GNUC_PRINTF(2, 3);
void call_warn(struct call *call, const char *format, ...) G_GNUC_PRINTF(2, 3);
void call_warn_unsaved(struct call *call, int error); /* takes db_commit's result; says nothing for 0 */

/* Sends binary data for the command line to parse, rather than print. */
void call_data(struct call *call, const GByteArray *data);

/* Shown as a bar where standard error is a terminal. `done` and `total` are bytes. */
void call_progress(struct call *call, const char *label, uint64_t done, uint64_t total);

/* For a call that outlives its handler: `cancelled` runs if the user goes away before call_finish. */
void call_on_cancel(struct call *call, void (*cancelled)(void *context, struct call *call), void *context);

/* Ends the call: with exit status 0, or with 1 and a message that gives the cause and what to do. */
void call_finish(struct call *call);
void call_fail(struct call *call, const char *format, ...) G_GNUC_PRINTF(2, 3);
void call_end(struct call *call, const char *why); /* fails it with `why`, or with NULL finishes it */

/* A JSON string from any bytes: UTF-8 as it is, anything else as printable() has it. */
json_t *json_name(const char *bytes);
