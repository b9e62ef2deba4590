#include "client-proxy/cli/forward.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/cli/status.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/units.h"

static void wipe_bar(bool *bar_shown)
{
	if (*bar_shown)
		fputs("\r\033[K", stderr);
	*bar_shown = false;
}

static void print_line(void *context, const char *line)
{
	wipe_bar(context);
	puts(line);
	fflush(stdout);
}

static void print_warning(void *context, const char *line)
{
	wipe_bar(context);
	log_line("%s", line);
}

static void print_progress(void *context, const char *label, uint64_t done, uint64_t total)
{
	bool *bar_shown = context;
	g_autofree char *text = printable(label);
	fprintf(stderr, "\r%.28s %s %s of %s\033[K", text, status_bar((double)done, (double)total).text,
		format_size(done).text, format_size(total).text);
	*bar_shown = true;
}

int forward_request(const struct mounted *mounted, const struct request *request, char **why)
{
	bool bar_shown = false;
	struct call_output output = {print_line, print_warning, isatty(STDERR_FILENO) ? print_progress : NULL,
				     &bar_shown, NULL};
	int error = caller_run(mounted, request, &output, why);
	wipe_bar(&bar_shown);
	return error;
}

static int read_input(const char *path, GByteArray *input, char **why)
{
	auto_fd fd = strcmp(path, "-") ? open(path, O_RDONLY | O_CLOEXEC) : dup(STDIN_FILENO);
	uint8_t piece[64 * 1024];
	ssize_t got = -1;
	while (fd >= 0 && (got = read(fd, piece, sizeof piece)) > 0) {
		if (input->len + got > INPUT_MAX)
			return fail(why, -EFBIG,
				    "%s is larger than %s; split it, or list folders instead of files", path,
				    format_size(INPUT_MAX).text);
		g_byte_array_append(input, piece, got);
	}
	return got < 0 ? fail(why, -EIO, "cannot read %s: %s", path, g_strerror(errno)) : 0;
}

static int prepare_operands(const struct invocation *invocation, const struct cli_target *target,
			    GPtrArray *operands, GByteArray *input, char **why)
{
	for (guint i = 0; i < invocation->operands->len; i++) {
		const char *given = invocation->operands->pdata[i];
		g_autofree char *kind = command_operand(invocation->command, i);
		if (!strcmp(kind, "FILE") && read_input(given, input, why))
			return -EIO;
		char *operand = strcmp(kind, "PATH") ? g_strdup(given) : target_path(target, given, why);
		if (!operand)
			return -EINVAL;
		g_ptr_array_add(operands, operand);
	}
	return 0;
}

int forward(const struct cli_target *target, const struct invocation *invocation,
	    const struct call_output *output, char **why)
{
	g_autoptr(GPtrArray) operands = g_ptr_array_new_null_terminated(1, g_free, TRUE);
	g_autoptr(GByteArray) input = g_byte_array_new();
	int error = prepare_operands(invocation, target, operands, input, why);
	if (error)
		return error;
	struct request request = {invocation->command->name, (const char **)invocation->flags->pdata,
				  (const char **)operands->pdata, input->data, input->len};
	return output ? caller_run(target->mounted, &request, output, why)
		      : forward_request(target->mounted, &request, why);
}

static int forward_and_report(const struct cli_target *target, const struct invocation *invocation)
{
	g_autofree char *why = NULL;
	if (!forward(target, invocation, NULL, &why))
		return EXIT_SUCCESS;
	log_line("%s", why);
	return EXIT_FAILURE;
}

int run_forward(const struct invocation *invocation)
{
	auto_target target = {0};
	return target_find(invocation, &target) ? forward_and_report(&target, invocation) : EXIT_FAILURE;
}

int run_sync(const struct invocation *invocation)
{
	auto_target target = {0};
	if (!target_find(invocation, &target))
		return EXIT_FAILURE;
	int status = forward_and_report(&target, invocation);
	json_auto_t *stranded = target_stranded(target.mounted);
	size_t i;
	json_t *work;
	json_array_foreach(stranded, i, work)
		if (!status_says(work, "same_export", "no"))
			log_line("warning: %s", status_text(work, "message"));
	return status;
}
