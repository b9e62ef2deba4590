/*
 * `stagefs discard`: asks the mount which unsent data would be lost, saves a copy, and has the mount drop
 * it.
 */
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#include "client-proxy/cli/saving.h"
#include "client-proxy/control/discard_messages.h"
#include "common/base/clock.h"
#include "common/base/log.h"
#include "common/base/units.h"

#define CLOSE_PATIENCE (2 * SECOND)
#define PUMP_PATIENCE MINUTE
enum { RETRY_MICROSECONDS = 200 * 1000 };

struct discard_run {
	const struct invocation *invocation;
	const struct mounted *mounted;
	const char *path;
	GByteArray *reply;
};

static void print_line(G_GNUC_UNUSED void *context, const char *line)
{
	puts(line);
	fflush(stdout);
}

static void print_warning(G_GNUC_UNUSED void *context, const char *line)
{
	log_line("%s", line);
}

/* Sets *rest to what follows DISCARD_READY. Fails with *why: -ECANCELED if the mount has dropped nothing. */
static int ask(const struct discard_run *discard, const char *name, const char *digest, struct reader *rest,
	       char **why)
{
	bool recursive = invocation_flag(discard->invocation, "recursive");
	const char *options[] = {"digest", digest, recursive ? "recursive" : NULL, "", NULL};
	struct request request = {name, options, (const char *[]){discard->path, NULL}, NULL, 0};
	struct call_output output = {.print = print_line, .warn = print_warning, .data = discard->reply};
	for (int64_t start = clock_now();; g_usleep(RETRY_MICROSECONDS)) {
		g_byte_array_set_size(discard->reply, 0);
		int error = caller_run(discard->mounted, &request, &output, why);
		if (error)
			return error;
		*rest = wire_reader(discard->reply->data, discard->reply->len);
		uint8_t answer = wire_get_u8(rest);
		if (rest->failed)
			return fail(why, -EBADMSG,
				    "the mount runs another version of stagefs; mount it again");
		if (answer == DISCARD_READY)
			return 0;
		int64_t patience = answer == DISCARD_AWAIT_CLOSE  ? CLOSE_PATIENCE
				   : answer == DISCARD_AWAIT_PUMP ? PUMP_PATIENCE
								  : 0;
		if (clock_now() - start >= patience)
			return fail(why, -ECANCELED, "%s", wire_get_string(rest, rest->left));
	}
}

static int demand_place(const struct discard_run *discard, uint64_t bytes, char **why)
{
	const struct invocation *invocation = discard->invocation;
	g_autofree char *path = g_build_filename(discard->mounted->mountpoint, discard->path, NULL);
	g_autofree char *quoted = g_shell_quote(path), *root = g_shell_quote(discard->mounted->mountpoint);
	return fail(why, -EINVAL,
		    "%s has %s of data that the desktop lacks; name a place for it outside the mount: "
		    "stagefs %s%s%sdiscard %s%s --save-to PLACE",
		    *discard->path ? discard->path : ".", format_size(bytes).text,
		    invocation->mountpoint ? "-C " : "", invocation->mountpoint ? root : "",
		    invocation->mountpoint ? " " : "", quoted,
		    invocation_flag(invocation, "recursive") ? " --recursive" : "");
}

/* `place` may be NULL. */
static int save_and_drop(const struct discard_run *discard, const char *place, char **why)
{
	struct reader plan, rest;
	int error = ask(discard, "discard plan", "", &plan, why);
	if (error)
		return error;
	g_autofree char *digest = g_strdup(wire_get_string(&plan, plan.left));
	uint64_t bytes = wire_get_u64(&plan);
	if (!place)
		return bytes ? demand_place(discard, bytes, why)
			     : ask(discard, "discard drop", digest, &rest, why);

	struct saving *saving = saving_new(discard->mounted, place);
	bool saved = !(error = saving_run(saving, &plan, why));
	if (saved)
		error = ask(discard, "discard drop", digest, &rest, why);
	/* If the mount did not answer, it may have dropped the changes, so the copy stays. */
	if (!saved || error == -ECANCELED)
		saving_undo(saving);
	else
		saving_report(saving);
	saving_free(saving);
	return error;
}

int run_discard(const struct invocation *invocation)
{
	auto_target target = {0};
	if (!target_find(invocation, &target))
		return EXIT_FAILURE;
	signal(SIGXFSZ, SIG_IGN);
	const char *given = invocation_flag(invocation, "save-to");
	g_autofree char *why = NULL, *path = target_path(&target, invocation->operands->pdata[0], &why);
	g_autofree char *place = path && given ? saving_choose_place(&target, given, path, &why) : NULL;
	g_autoptr(GByteArray) reply = g_byte_array_new();
	if (path && !why &&
	    !save_and_drop(&(struct discard_run){invocation, target.mounted, path, reply}, place, &why))
		return EXIT_SUCCESS;
	log_line("%s", why);
	return EXIT_FAILURE;
}
