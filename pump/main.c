#include <sodium.h>
#include <stdio.h>
#include <sys/stat.h>

#include "common/log.h"
#include "pump/cli/options.h"

static int run(const struct options *options, char **why)
{
	if (sodium_init() < 0)
		return fail(why, -EIO, "cannot start libsodium");
	/* For the state folder. Files in the export get their modes by chmod. */
	umask(077);
	int error = options->run ? options->run(options, why) : 0;
	if (!error && fflush(stdout))
		return fail(why, -errno, "cannot write the output: %s", g_strerror(errno));
	return error;
}

int main(int argc, char **argv)
{
	log_init("stagefs-pump");
	struct options options;
	g_autofree char *why = NULL;
	int status = EXIT_SUCCESS;
	if (options_parse(argc, argv, &options, &why)) {
		log_line("%s; see 'stagefs-pump --help'", why);
		status = EXIT_USAGE;
	} else if (run(&options, &why)) {
		log_line("%s", why);
		status = EXIT_FAILURE;
	}
	g_free(options.state);
	return status;
}
