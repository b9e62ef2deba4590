#include "client-proxy/control/messages.h"

#include <errno.h>
#include <stdio.h>

static void put_list(GByteArray *out, const char **list)
{
	wire_put_u32(out, list ? g_strv_length((char **)list) : 0);
	for (; list && *list; list++)
		wire_put_string(out, *list);
}

static const char **get_list(struct reader *in, unsigned multiple)
{
	GPtrArray *list = g_ptr_array_new();
	uint32_t count = wire_get_u32(in);
	while (list->len < count && wire_more(in))
		g_ptr_array_add(list, (char *)wire_get_string(in, REQUEST_MAX));
	wire_require(in, list->len == count && count % multiple == 0);
	g_ptr_array_add(list, NULL);
	return (const char **)g_ptr_array_free(list, FALSE);
}

GByteArray *request_encode(const struct request *request)
{
	GByteArray *out = g_byte_array_new();
	wire_put_u32(out, CONTROL_VERSION);
	wire_put_string(out, request->name);
	put_list(out, request->options);
	put_list(out, request->operands);
	wire_put_bytes(out, request->input, request->input_size);
	return out;
}

int request_decode(const uint8_t *body, size_t size, struct request *request)
{
	struct reader in = wire_reader(body, size);
	*request = (struct request){0};
	if (wire_get_u32(&in) != CONTROL_VERSION)
		return -EPROTONOSUPPORT;
	request->name = wire_get_string(&in, 64);
	request->options = get_list(&in, 2);
	request->operands = get_list(&in, 1);
	request->input = wire_get_bytes(&in, INPUT_MAX, &request->input_size);
	return wire_done(&in) ? 0 : -EBADMSG;
}

ssize_t frame_take(const GByteArray *buffer, size_t max, struct reader *body)
{
	struct reader in = wire_reader(buffer->data, buffer->len);
	uint32_t size = wire_get_u32(&in);
	if (size > max)
		return -EMSGSIZE;
	if (in.failed || in.left < size)
		return 0;
	*body = wire_reader(in.data, size);
	return (ssize_t)(sizeof size + size);
}

struct sockaddr_un control_address(int folder)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/" CONTROL_SOCKET, folder);
	return address;
}

bool peer_is_user(int socket, uid_t user, pid_t *pid)
{
	struct ucred peer;
	socklen_t size = sizeof peer;
	if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size))
		return false;
	if (pid)
		*pid = peer.pid;
	return peer.uid == user;
}
