/* stagefs: mounts a distant folder, and steers a running mount. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/cli/arguments.h"
#include "client-proxy/cli/askpass.h"
#include "client-proxy/cli/help.h"
#include "client-proxy/fuse/drainer.h"
#include "client-proxy/link/source.h"
#include "common/base/log.h"

/* Anybody on the machine can read a process's arguments. */
static void hide_secrets(char **argv)
{
	for (bool follows_flag = false; *argv; argv++) {
		bool secret = follows_flag || source_is_secret(*argv) || g_str_has_prefix(*argv, "--token=");
		follows_flag = !strcmp(*argv, "--token");
		if (secret)
			memset(*argv, '*', strlen(*argv));
	}
}

static int run(char **argv)
{
	struct cli_arguments arguments;
	g_autofree char *why = NULL;
	int status = EXIT_SUCCESS;
	if (arguments_parse(argv, &arguments, &why)) {
		log_line("%s; see 'stagefs %s%s--help'", why, arguments.words, *arguments.words ? " " : "");
		status = EXIT_USAGE;
	} else if (arguments.version) {
		puts("stagefs " STAGEFS_VERSION);
	} else if (arguments.help) {
		help_print(arguments.words);
	} else {
		const struct cli_command *command = arguments.invocation.command;
		status = (command->run ? command->run : run_forward)(&arguments.invocation);
	}
	arguments_clear(&arguments);
	return status;
}

int main(int argc, char **argv)
{
	if (argc == 1 && !strcmp(argv[0], DRAINER_NAME))
		_exit(drainer_main());
	log_init("stagefs");
	if (askpass_is_wanted(argc, argv))
		return askpass_run(argv[1]);
	g_auto(GStrv) words = g_strdupv(argv + (argc > 0));
	hide_secrets(argv + (argc > 0));
	int status = EXIT_SUCCESS;
	if (!g_strcmp0(words[0], "--complete"))
		help_complete(words + 1);
	else
		status = run(words);
	if (fflush(stdout) || ferror(stdout)) {
		log_line("cannot write the output: %s", g_strerror(errno));
		return EXIT_FAILURE;
	}
	return status;
}
