#include "client-proxy/control/caller.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"

enum { SILENCE_SECONDS = 6 * CONTROL_HEARTBEAT_SECONDS, REPLY_MAX = 256 * 1024 * 1024, GO_ON = 1 };

static int explain(const struct mounted *mounted, int error, char **why)
{
	const char *where = mounted->mountpoint;
	switch (error) {
	case ENOENT:
	case ECONNREFUSED:
		return fail(why, -ECONNREFUSED,
			    "the process behind %s is gone; mount again, or clear it with 'stagefs unmount'",
			    where);
	case EACCES:
		return fail(why, -EACCES, "%s is another user's mount; run the command as that user", where);
	case EAGAIN:
		return fail(why, -ETIMEDOUT,
			    "%s has not answered for %d s; see whether its process is stopped", where,
			    SILENCE_SECONDS);
	case EPIPE:
	case ECONNRESET:
		return fail(why, -ECONNRESET, "the mount at %s ended before the command did", where);
	default:
		return fail(why, -error, "cannot talk to the mount at %s: %s", where, g_strerror(error));
	}
}

int caller_connect(const struct mounted *mounted, pid_t *pid, char **why)
{
	const char *guest = mounted->guest_socket;
	if (!guest && !*mounted->state)
		return mounted->owner != geteuid()
			       ? explain(mounted, EACCES, why)
			       : fail(why, -ECONNREFUSED,
				      "the record of the mount at %s is missing; if it is not back in a "
				      "minute, "
				      "run 'fusermount3 -u' on the mount, and mount again",
				      mounted->mountpoint);
	auto_fd folder = guest ? -1 : open(mounted->state, O_PATH | O_DIRECTORY | O_CLOEXEC);
	int fd = !guest && folder < 0 ? -1 : socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (fd < 0)
		return explain(mounted, errno, why);
	struct sockaddr_un address = control_address(folder);
	if (guest)
		g_strlcpy(address.sun_path, guest, sizeof address.sun_path);
	struct timeval silence = {.tv_sec = SILENCE_SECONDS};
	setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &silence, sizeof silence);
	setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &silence, sizeof silence);
	int error = connect(fd, (struct sockaddr *)&address, sizeof address) ? errno : 0;
	if (!error && peer_is_user(fd, guest ? 0 : geteuid(), pid))
		return fd;
	close(fd);
	return explain(mounted, error ? error : EACCES, why);
}

static int send_request(int socket, const GByteArray *body)
{
	g_autoptr(GByteArray) frame = g_byte_array_new();
	wire_put_bytes(frame, body->data, body->len);
	for (size_t done = 0; done < frame->len;) {
		ssize_t put = send(socket, frame->data + done, frame->len - done, MSG_NOSIGNAL);
		if (put < 0 && errno != EINTR)
			return errno;
		done += MAX(put, 0);
	}
	return 0;
}

static int take_reply(struct reader *body, const struct call_output *output, char **why)
{
	uint8_t kind = wire_get_u8(body);
	if (kind == REPLY_DATA) {
		if (output->data)
			g_byte_array_append(output->data, body->data, body->left);
		return GO_ON;
	}
	const char *text = wire_more(body) ? wire_get_string(body, REPLY_MAX) : "";
	if (kind == REPLY_DONE)
		return 0;
	if (kind == REPLY_FAILED)
		return fail(why, -EIO, "%s", text);
	if (kind == REPLY_PRINT && output->print)
		output->print(output->context, text);
	if (kind == REPLY_WARN && output->warn)
		output->warn(output->context, text);
	if (kind == REPLY_PROGRESS && output->progress) {
		uint64_t done = wire_get_u64(body);
		output->progress(output->context, text, done, wire_get_u64(body));
	}
	return GO_ON;
}

static int read_replies(const struct mounted *mounted, int socket, const struct call_output *output,
			char **why)
{
	g_autoptr(GByteArray) in = g_byte_array_new();
	for (;;) {
		struct reader body;
		ssize_t taken = frame_take(in, REPLY_MAX, &body);
		if (taken < 0)
			return explain(mounted, EMSGSIZE, why);
		if (taken) {
			int result = take_reply(&body, output, why);
			if (result != GO_ON)
				return result;
			g_byte_array_remove_range(in, 0, taken);
			continue;
		}
		uint8_t piece[4096];
		ssize_t got = recv(socket, piece, sizeof piece, 0);
		if (got > 0)
			g_byte_array_append(in, piece, got);
		else if (!got || errno != EINTR)
			return explain(mounted, got ? errno : ECONNRESET, why);
	}
}

int caller_run(const struct mounted *mounted, const struct request *request, const struct call_output *output,
	       char **why)
{
	g_autoptr(GByteArray) body = request_encode(request);
	if (body->len > REQUEST_MAX)
		return fail(why, -E2BIG, "the command is too long; name fewer paths at a time");
	auto_fd socket = caller_connect(mounted, NULL, why);
	if (socket < 0)
		return socket;
	int error = send_request(socket, body);
	return error ? explain(mounted, error, why) : read_replies(mounted, socket, output, why);
}

static void keep_status(void *context, const char *line)
{
	json_t **status = context;
	if (!*status)
		*status = json_loads(line, 0, NULL);
}

json_t *caller_status(const struct mounted *mounted, char **why)
{
	json_t *status = NULL;
	struct call_output output = {.print = keep_status, .context = &status};
	int error = caller_run(mounted, &(struct request){.name = "status"}, &output, why);
	if (!error && status)
		return status;
	if (!error)
		explain(mounted, EBADMSG, why);
	json_decref(status);
	return NULL;
}
