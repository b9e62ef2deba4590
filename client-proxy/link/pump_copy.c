#include "client-proxy/link/pump_copy.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/utsname.h>

#include "client-proxy/link/pump_bundle.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/units.h"

#define RESEND_WAIT HOUR /* after a copy that was sent in vain */
#define INSTALL "install the stagefs-pump package there"
#define ELSEWHERE "name another folder with -o pump_dir=FOLDER, or " INSTALL

struct pump_copy {
	struct loop *loop;
	struct ssh_login *login;
	int stream; /* a copy of the descriptor, as the original is watched for reading */
	bool may_send;
	task_fn progress;
	void *context;

	char *folder, *failure;
	bool was_wanted, has_old, was_asked_to_send;
	struct pump_bundle *bundle;
	const GByteArray *packed;
	size_t sent;
	struct timer step;
	struct watch writable;
};

static const char *lack(const struct pump_copy *copy)
{
	return copy->has_old ? "an older stagefs-pump" : "no stagefs-pump";
}

/* A line is far smaller than the socket's buffer, which is empty. */
static void answer(const struct pump_copy *copy, const char *text)
{
	g_autofree char *line = g_strconcat(text, "\n", NULL);
	send(copy->stream, line, strlen(line), MSG_NOSIGNAL | MSG_DONTWAIT);
}

static void set_failure(struct pump_copy *copy, const char *cause)
{
	g_free(copy->failure);
	copy->failure = g_strdup_printf("the far machine has %s, and %s", lack(copy), cause);
	if (copy->has_old && !copy->login->has_warned)
		log_line("%s. Going on with the older one", copy->failure);
	copy->login->has_warned |= copy->has_old;
}

static char *refusal(struct pump_copy *copy, const char *architecture)
{
	struct utsname here = {0};
	uname(&here);
	g_autofree char *ours = g_strconcat(here.sysname, " ", here.machine, NULL), *why = NULL;
	if (copy->login->no_pump_copy)
		return g_strdup("pump_copy=no forbids copying ours; " INSTALL);
	if (!g_str_has_prefix(architecture, "Linux "))
		return g_strdup_printf("runs '%s', while the pump needs Linux", architecture);
	if (strcmp(architecture, ours) != 0)
		return g_strdup_printf("is %s, so ours, which is for %s, would not run; " INSTALL
				       ", or build it there with 'make install-pump PREFIX=~/.local'",
				       architecture, ours);
	copy->bundle = pump_bundle_new(&why);
	return copy->bundle ? NULL : g_strconcat(why, "; " INSTALL, NULL);
}

static void on_wanted(struct pump_copy *copy, const char *rest)
{
	const char *space = strchr(rest, ' ');
	copy->was_wanted = true;
	copy->has_old = g_str_has_prefix(rest, "old ");
	g_autofree char *cause = refusal(copy, space ? space + 1 : "");
	if (cause)
		set_failure(copy, cause);
	answer(copy, cause ? "" : pump_bundle_name(copy->bundle));
}

static void on_writable(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct pump_copy *copy = context;
	ssize_t put = send(copy->stream, copy->packed->data + copy->sent, copy->packed->len - copy->sent,
			   MSG_NOSIGNAL | MSG_DONTWAIT);
	copy->sent += MAX(put, 0);
	if (copy->sent == copy->packed->len || (put < 0 && errno != EAGAIN && errno != EINTR))
		watch_stop(&copy->writable);
	if (put > 0)
		copy->progress(copy->context);
}

static void pack_more(void *context)
{
	struct pump_copy *copy = context;
	copy->packed = pump_bundle_pack(copy->bundle);
	if (!copy->packed) {
		timer_start(&copy->step, copy->loop, 0, pack_more, copy);
		return;
	}
	log_line("the far machine has %s, so ours (%s) is being copied to %s there", lack(copy),
		 format_size(copy->packed->len).text, copy->folder);
	watch_start(&copy->writable, copy->loop, copy->stream, EPOLLOUT, on_writable, copy);
}

static void on_send(struct pump_copy *copy)
{
	struct ssh_login *login = copy->login;
	bool failed_lately = login->copy_failure && clock_now() - login->copy_failed_at < RESEND_WAIT;
	copy->was_asked_to_send = true;
	if (failed_lately)
		set_failure(copy, login->copy_failure);
	if (failed_lately || !copy->may_send) {
		answer(copy, "");
		return;
	}
	login->has_copied = true;
	copy->progress(copy->context);
	pack_more(copy);
}

static char *explain(const struct pump_copy *copy, const char *cause)
{
	if (g_str_has_prefix(cause, "tool "))
		return g_strdup_printf("no %s to unpack ours with; install that, or " INSTALL,
				       cause + strlen("tool "));
	if (!strcmp(cause, "noexec"))
		return g_strdup_printf("no program may run from %s (it is mounted noexec); " ELSEWHERE,
				       copy->folder);
	if (!strcmp(cause, "write"))
		return g_strdup_printf(
			"ours cannot be written to %s (it is full, read-only or not yours); " ELSEWHERE,
			copy->folder);
	const char *said = strchr(cause, ' ');
	return g_strdup_printf("ours does not run there (%.200s); " INSTALL, said ? said + 1 : "it crashed");
}

static void on_failed(struct pump_copy *copy, const char *rest)
{
	g_autofree char *cause = explain(copy, rest);
	set_failure(copy, cause);
	if (!copy->packed)
		return;
	g_free(copy->login->copy_failure);
	copy->login->copy_failure = g_steal_pointer(&cause);
	copy->login->copy_failed_at = clock_now();
}

void pump_copy_hear(struct pump_copy *copy, const char *word, const char *rest)
{
	if (!strcmp(word, "cache")) {
		g_free(copy->folder);
		copy->folder = g_strdup(rest);
	} else if (!strcmp(word, "wanted") && !copy->was_wanted) {
		on_wanted(copy, rest);
	} else if (!strcmp(word, "send") && copy->bundle && !copy->was_asked_to_send) {
		on_send(copy);
	} else if (!strcmp(word, "failed")) {
		on_failed(copy, rest);
	}
}

const char *pump_copy_failure(const struct pump_copy *copy)
{
	return copy->has_old ? NULL : copy->failure;
}

struct pump_copy *pump_copy_new(struct loop *loop, struct ssh_login *login, int stream, bool may_send,
				task_fn progress, void *context)
{
	struct pump_copy *copy = g_new(struct pump_copy, 1);
	*copy = (struct pump_copy){.loop = loop,
				   .login = login,
				   .stream = fcntl(stream, F_DUPFD_CLOEXEC, 0),
				   .may_send = may_send,
				   .progress = progress,
				   .context = context,
				   .folder = g_strdup("its cache folder")};
	return copy;
}

void pump_copy_free(struct pump_copy *copy)
{
	timer_stop(&copy->step);
	watch_stop(&copy->writable);
	close_fd(&copy->stream);
	g_clear_pointer(&copy->bundle, pump_bundle_free);
	g_free(copy->folder);
	g_free(copy->failure);
	g_free(copy);
}
