/* The entry point of `stagefs-pump`, which exports a folder. See docs/reference/pump.md. */
#include <sodium.h>
#include <stdio.h>
#include <sys/stat.h>

#include "common/base/log.h"
#include "pump/cli/arguments.h"

static int run(const struct arguments *arguments, char **why)
{
	if (sodium_init() < 0)
		return fail(why, -EIO, "cannot start libsodium");
	/* For the state folder. Files in the export get their modes by chmod. */
	umask(077);
	int error = arguments->run ? arguments->run(arguments, why) : 0;
	if (!error && fflush(stdout))
		return fail(why, -errno, "cannot write the output: %s", g_strerror(errno));
	return error;
}

int main(int argc, char **argv)
{
	log_init("stagefs-pump");
	struct arguments arguments;
	g_autofree char *why = NULL;
	int status = EXIT_SUCCESS;
	if (arguments_parse(argc, argv, &arguments, &why)) {
		log_line("%s; see 'stagefs-pump --help'", why);
		status = EXIT_USAGE;
	} else if (run(&arguments, &why)) {
		log_line("%s", why);
		status = EXIT_FAILURE;
	}
	g_free(arguments.state);
	g_strfreev(arguments.service.exclude);
	return status;
}
