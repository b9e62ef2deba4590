#include "client-proxy/fuse/killpriv.h"

#include <glib.h>
#include <linux/fuse.h>
#include <stdbool.h>
#include <unistd.h>

#ifdef FUSE_CAP_HANDLE_KILLPRIV_V2

void killpriv_prepare(G_GNUC_UNUSED struct fuse_session *session)
{
}

void killpriv_request(struct fuse_conn_info *connection)
{
	connection->want |= connection->capable & FUSE_CAP_HANDLE_KILLPRIV_V2;
}

#else

/*
 * libfuse before 3.17 does not know the flag, so it is added to the reply to INIT on its way to the kernel. A
 * kernel that does not know it either ignores it.
 */
static _Thread_local bool replies_to_init;

static ssize_t write_message(int fd, struct iovec *parts, int count, G_GNUC_UNUSED void *context)
{
	if (replies_to_init && count == 2 && parts[1].iov_len >= FUSE_COMPAT_22_INIT_OUT_SIZE)
		((struct fuse_init_out *)parts[1].iov_base)->flags |= FUSE_HANDLE_KILLPRIV_V2;
	replies_to_init = false;
	return writev(fd, parts, count);
}

static ssize_t read_message(int fd, void *into, size_t size, G_GNUC_UNUSED void *context)
{
	return read(fd, into, size);
}

void killpriv_prepare(struct fuse_session *session)
{
	fuse_session_custom_io(session,
			       &(struct fuse_custom_io){.writev = write_message, .read = read_message},
			       fuse_session_fd(session));
}

void killpriv_request(G_GNUC_UNUSED struct fuse_conn_info *connection)
{
	replies_to_init = true;
}

#endif
