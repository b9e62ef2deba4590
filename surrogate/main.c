/* stagefs-surrogate: an untrusted HTTP server that holds encrypted blobs for mounts nearby. */
#include <errno.h>
#include <malloc.h>
#include <signal.h>
#include <sodium.h>
#include <stdio.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/units.h"
#include "surrogate/discovery/announce.h"
#include "surrogate/http/server.h"
#include "surrogate/store/disk_scan.h"

static void on_signal(void *loop, G_GNUC_UNUSED uint32_t events)
{
	loop_quit(loop);
}

static sigset_t stop_signals(void)
{
	sigset_t signals;
	sigemptyset(&signals);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGTERM);
	return signals;
}

/* Called before any thread starts, so that all of them inherit the mask. */
static void block_signals(void)
{
	sigset_t signals = stop_signals();
	pthread_sigmask(SIG_BLOCK, &signals, NULL);
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
}

static void choose_sizes(struct surrogate_options *options, uint64_t room)
{
	if (!options->capacity)
		options->capacity = MAX(room / 2, MIN(options->quota, room));
	else if (options->capacity > room)
		log_line("the disk has room for only %s of the capacity; clients will get less",
			 format_size(room).text);
	options->quota = options->quota ? MIN(options->quota, options->capacity) : options->capacity / 2;
}

static int run(const struct surrogate_options *options, struct disk *disk, struct lease_file *leases,
	       const struct listener *listener, char **why)
{
	sigset_t blocked = stop_signals();
	auto_fd signals = signalfd(-1, &blocked, SFD_CLOEXEC);
	struct loop *loop = loop_new();
	struct server *server = server_start(loop, options, disk, leases, listener->socket);
	if (!server) {
		loop_free(loop);
		return fail(why, -EIO, "cannot start the web server; check the limit on open files");
	}
	bool reachable = !listener->loopback || options->public_url;
	struct announcer *announcer =
		reachable && !options->no_announce ? announcer_start(listener, options->public_url) : NULL;
	log_line("listening on %s with %s in %s, up to %s for each client", listener->text,
		 format_size(options->capacity).text, options->dir, format_size(options->quota).text);

	struct watch watch = {0};
	watch_start(&watch, loop, signals, EPOLLIN, on_signal, loop);
	loop_run(loop);
	watch_stop(&watch);

	g_clear_pointer(&announcer, announcer_stop);
	server_stop(server);
	loop_free(loop);
	return 0;
}

static int run_volatile(struct surrogate_options *options, struct disk *disk, const struct listener *listener,
			char **why)
{
	lease_file_remove(disk);
	disk_wipe(disk);
	choose_sizes(options, disk_room(disk));
	int error = run(options, disk, NULL, listener, why);
	disk_wipe(disk);
	return error;
}

static int run_persistent(struct surrogate_options *options, struct disk *disk,
			  const struct listener *listener, char **why)
{
	struct lease_file *leases;
	int error = lease_file_open(disk, &leases, why);
	if (error) {
		close(listener->socket);
		return error;
	}
	/* Our own blobs count as room, or the default capacity would shrink with each restart. */
	choose_sizes(options, disk_room(disk) + lease_file_space_used(leases));
	error = run(options, disk, leases, listener, why);
	lease_file_close(leases);
	return error;
}

static int serve(struct surrogate_options *options, char **why)
{
	struct listener listener;
	struct disk *disk;
	if (sodium_init() < 0)
		return fail(why, -EIO, "cannot start libsodium; check that the kernel gives random numbers");
	block_signals();
	/* The port comes first: a start that fails must not have cleared the folder. */
	const char *host = *options->listen.host ? options->listen.host : NULL;
	int error = listener_open(host, options->listen.port, &listener, why);
	if (error)
		return error;
	error = disk_open(options->dir, &disk, why);
	if (error) {
		close(listener.socket);
		return error;
	}
	error = (options->is_volatile ? run_volatile : run_persistent)(options, disk, &listener, why);
	disk_close(disk);
	return error;
}

int main(int argc, char **argv)
{
	log_init("stagefs-surrogate");
#ifdef M_ARENA_MAX
	mallopt(M_ARENA_MAX, 1); /* each thread's own arena would keep its freed blobs */
#endif
	g_autofree char *why = NULL;
	struct surrogate_options options;
	int error = surrogate_options_parse(&options, argc, argv, &why);
	int failure = error == -EINVAL ? EXIT_USAGE : EXIT_FAILURE;
	if (!error && options.help)
		surrogate_options_print_help();
	else if (!error && options.version)
		puts("stagefs-surrogate " STAGEFS_VERSION);
	else if (!error)
		error = serve(&options, &why);
	if (error)
		log_line("%s", why);
	surrogate_options_clear(&options);
	return error ? failure : EXIT_SUCCESS;
}
