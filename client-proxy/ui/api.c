#include "client-proxy/ui/api.h"

#include <microhttpd.h>
#include <stdlib.h>
#include <string.h>

#include "client-proxy/cli/arguments.h"
#include "client-proxy/cli/forward.h"
#include "client-proxy/control/control.h"

/*
 * The commands that the page may run. None reads a file outside the mount or loads a plug-in, so a leaked
 * token does not give the access that a shell would.
 */
static const char *const ALLOWED[] = {
	"role add", "role on", "role off", "role remove", "stage", "conflicts resolve",
	"offline",  "online",  "pin",	   "unpin",	  NULL};

static char *answer(json_t *value, unsigned status, unsigned *code)
{
	char *dump = json_dumps(value, JSON_COMPACT);
	char *text = g_strdup(dump);
	free(dump);
	json_decref(value);
	*code = status;
	return text;
}

static char *refuse(const char *why, unsigned status, unsigned *code)
{
	return answer(json_pack("{so}", "error", json_name(why)), status, code);
}

char *api_status(const struct cli_target *target, unsigned *code)
{
	g_autofree char *why = NULL;
	json_t *status = target_ask_status(target->mounted, &why);
	return status ? answer(status, MHD_HTTP_OK, code) : refuse(why, MHD_HTTP_BAD_GATEWAY, code);
}

/* Undoes json_name: a name that is not UTF-8 reached the page with \xNN in it. */
static char *original_bytes(const char *text)
{
	g_autoptr(GString) bytes = g_string_new(NULL);
	for (const char *c = text; *c; c++) {
		bool escape = c[0] == '\\' && c[1] == 'x' && g_ascii_isxdigit(c[2]) && g_ascii_isxdigit(c[3]);
		g_string_append_c(bytes,
				  escape ? g_ascii_xdigit_value(c[2]) * 16 + g_ascii_xdigit_value(c[3]) : *c);
		c += escape ? 3 : 0;
	}
	return g_strdup(g_utf8_validate(bytes->str, -1, NULL) ? text : bytes->str);
}

static char **parse_words(const char *body, size_t size)
{
	json_auto_t *list = json_loadb(body, size, 0, NULL);
	g_autoptr(GStrvBuilder) words = g_strv_builder_new();
	for (size_t i = 0; i < json_array_size(list); i++) {
		const char *text = json_string_value(json_array_get(list, i));
		if (!text)
			return g_new0(char *, 1);
		g_autofree char *word = original_bytes(text);
		g_strv_builder_add(words, word);
	}
	return g_strv_builder_end(words);
}

static void keep_message(void *context, const char *line)
{
	json_array_append_new(context, json_name(line));
}

/* The server has one thread, so the page may run nothing that waits for a transfer. */
static bool is_allowed(const struct cli_arguments *arguments)
{
	const struct invocation *invocation = &arguments->invocation;
	return !arguments->help && !arguments->version && g_strv_contains(ALLOWED, arguments->words) &&
	       !invocation_flag(invocation, "wait") && !invocation_flag(invocation, "to") &&
	       (strcmp(arguments->words, "pin") != 0 || invocation_flag(invocation, "no-wait"));
}

char *api_command(const struct cli_target *target, const char *body, size_t size, unsigned *code)
{
	g_auto(GStrv) words = parse_words(body, size);
	g_autofree char *why = NULL;
	json_auto_t *messages = json_array();
	struct call_output output = {.print = keep_message, .warn = keep_message, .context = messages};
	struct cli_arguments arguments;
	char *text;
	if (arguments_parse(words, &arguments, &why))
		text = refuse(why, MHD_HTTP_BAD_REQUEST, code);
	else if (!is_allowed(&arguments))
		text = refuse("the page may not run that; use the command line", MHD_HTTP_FORBIDDEN, code);
	else if (forward(target, &arguments.invocation, &output, &why))
		text = refuse(why, MHD_HTTP_CONFLICT, code);
	else
		text = answer(json_pack("{sO}", "messages", messages), MHD_HTTP_OK, code);
	arguments_clear(&arguments);
	return text;
}

static void keep_line(void *context, const char *line)
{
	g_string_assign(context, line);
}

char *api_conflict(const struct cli_target *target, const char *body, size_t size, unsigned *code)
{
	g_auto(GStrv) words = parse_words(body, size);
	if (g_strv_length(words) != 1)
		return refuse("give one path", MHD_HTTP_BAD_REQUEST, code);
	g_autoptr(GString) sides = g_string_new(NULL);
	g_autofree char *why = NULL;
	if (caller_run(target->mounted,
		       &(struct request){.name = "conflicts sides", .operands = (const char **)words},
		       &(struct call_output){.print = keep_line, .context = sides}, &why))
		return refuse(why, MHD_HTTP_CONFLICT, code);
	*code = MHD_HTTP_OK;
	return g_strdup(sides->str);
}
