#include "pump/requests/small_requests.h"

#include "common/base/clock.h"
#include "common/base/files.h"
#include "pump/requests/xattr_reads.h"

#define HISTORY "history"

enum { HISTORY_FORMAT = 1, WAITING_MAX = 1024, HISTORIES_WAITING_MAX = 8, XATTRS_WAITING_MAX = 16 };
enum {
	QUEUED_MAX = HISTORIES_MAX * HISTORY_MAX
}; /* bytes of replies on a lane that the client has not read */

struct small_requests {
	struct workers *readers, *state_worker;
	struct export *export;
	struct peer *peer;
	uint64_t device;
	unsigned waiting, histories_waiting, xattrs_waiting;
	bool freed;
};

struct small_request {
	struct small_requests *requests;
	uint8_t type;
	uint32_t tag;
	GByteArray *record;
	char *path;	/* of the folder whose disk is measured */
	enum lane lane; /* of the reply to MSG_XATTRS */
};

struct small_requests *small_requests_new(struct workers *readers, struct workers *state_worker,
					  struct export *export, struct peer *peer, uint64_t device)
{
	struct small_requests *requests = g_new(struct small_requests, 1);
	*requests = (struct small_requests){.readers = readers,
					    .state_worker = state_worker,
					    .export = export,
					    .peer = peer_ref(peer),
					    .device = device};
	return requests;
}

void small_requests_free(struct small_requests *requests)
{
	requests->freed = true;
	if (requests->waiting)
		return;
	peer_unref(requests->peer);
	g_free(requests);
}

static void answer_statfs(void *context)
{
	struct small_request *request = context;
	struct inode_info folder;
	struct statfs disk;
	auto_io fd = export_open_folder(request->requests->export, request->path, &folder);
	if (fd < 0 || io_statfs(fd, &disk))
		disk = (struct statfs){0};
	GByteArray *reply = tunnel_message(MSG_STATFS, request->tag);
	wire_put_u64(reply, (uint64_t)disk.f_blocks * disk.f_frsize);
	wire_put_u64(reply, (uint64_t)disk.f_bfree * disk.f_frsize);
	wire_put_u64(reply, (uint64_t)disk.f_bavail * disk.f_frsize);
	wire_put_u64(reply, disk.f_files);
	wire_put_u64(reply, disk.f_ffree);
	peer_post(request->requests->peer, LANE_URGENT, reply);
}

static void answer_xattrs(void *context)
{
	struct small_request *request = context;
	GByteArray *reply = tunnel_message(MSG_XATTRS, request->tag);
	xattr_request_answer(request->requests->export,
			     wire_reader(request->record->data, request->record->len), reply);
	peer_post(request->requests->peer, request->lane, tunnel_compress(reply));
}

static char *own_history(const struct small_requests *requests)
{
	g_autofree char *folder = export_device_folder(requests->export, requests->device);
	return g_build_filename(folder, HISTORY, NULL);
}

static void put_history(void *context)
{
	struct small_request *request = context;
	g_autofree char *path = own_history(request->requests);
	GByteArray *reply = tunnel_message(MSG_HISTORY_PUT, request->tag);
	wire_put_u32(reply, -save_file(path, request->record->data, request->record->len));
	peer_post(request->requests->peer, LANE_URGENT, reply);
}

struct dated_path {
	int64_t mtime;
	char *path;
};

static int newest_first(const void *a, const void *b)
{
	const struct dated_path *first = a, *second = b;
	return (first->mtime < second->mtime) - (first->mtime > second->mtime);
}

static void send_history(const struct small_request *request, bool last, const void *bytes, size_t size)
{
	GByteArray *reply = tunnel_message(MSG_HISTORY_GET, request->tag);
	wire_put_u8(reply, last);
	wire_put_bytes(reply, bytes, size);
	peer_post(request->requests->peer, LANE_BULK, tunnel_compress(reply));
}

static void send_history_at(const struct small_request *request, const char *path)
{
	g_autofree char *record = NULL;
	size_t size;
	if (!g_file_get_contents(path, &record, &size, NULL))
		return;
	struct reader in = wire_reader(record, size);
	wire_require(&in, wire_get_u32(&in) == HISTORY_FORMAT);
	const uint8_t *bytes = wire_get_bytes(&in, HISTORY_MAX, &size);
	if (wire_done(&in))
		send_history(request, false, bytes, size);
}

static void get_histories(void *context)
{
	struct small_request *request = context;
	const char *state = export_state(request->requests->export);
	g_autofree char *own = own_history(request->requests);
	g_autoptr(GArray) others = g_array_new(FALSE, FALSE, sizeof(struct dated_path));
	g_autoptr(GDir) listing = g_dir_open(state, 0, NULL);
	for (const char *name; listing && (name = g_dir_read_name(listing));) {
		g_autofree char *path = g_strconcat(state, "/", name, "/" HISTORY, NULL);
		struct stat status;
		if (g_str_equal(path, own) || stat(path, &status))
			continue;
		struct dated_path other = {clock_from_timespec(status.st_mtim), g_steal_pointer(&path)};
		g_array_append_val(others, other);
	}
	g_array_sort(others, newest_first);
	for (guint i = 0; i < others->len; i++) {
		g_autofree char *path = g_array_index(others, struct dated_path, i).path;
		if (i < HISTORIES_MAX)
			send_history_at(request, path);
	}
	send_history(request, true, "", 0);
}

static void done(void *context)
{
	g_autofree struct small_request *request = context;
	struct small_requests *requests = request->requests;
	g_clear_pointer(&request->record, g_byte_array_unref);
	g_free(request->path);
	requests->waiting--;
	requests->histories_waiting -= request->type == MSG_HISTORY_PUT || request->type == MSG_HISTORY_GET;
	requests->xattrs_waiting -= request->type == MSG_XATTRS;
	if (requests->freed)
		small_requests_free(requests);
}

static bool submit_xattrs(struct small_requests *requests, uint32_t tag, struct reader *body)
{
	enum lane lane = wire_get_u8(body) ? LANE_BULK : LANE_URGENT;
	if (!xattr_request_is_valid(*body) || requests->xattrs_waiting == XATTRS_WAITING_MAX ||
	    peer_queued(requests->peer, lane) > 2 * (size_t)QUEUED_MAX)
		return false;
	struct small_request *request = g_new(struct small_request, 1);
	*request = (struct small_request){requests, MSG_XATTRS, tag, g_byte_array_new(), NULL, lane};
	wire_put_raw(request->record, body->data, body->left);
	requests->waiting++;
	requests->xattrs_waiting++;
	workers_run(requests->readers, answer_xattrs, done, request);
	return true;
}

bool small_requests_submit(struct small_requests *requests, uint8_t type, uint32_t tag, struct reader *body)
{
	if (type == MSG_XATTRS)
		return submit_xattrs(requests, tag, body);
	size_t size = 0;
	const uint8_t *history = type == MSG_HISTORY_PUT ? wire_get_bytes(body, HISTORY_MAX, &size) : NULL;
	const char *path =
		type == MSG_STATFS && wire_more(body) ? wire_get_string(body, PATH_LENGTH_MAX) : "";
	bool overloaded = type != MSG_STATFS && (requests->histories_waiting == HISTORIES_WAITING_MAX ||
						 peer_queued(requests->peer, LANE_BULK) > QUEUED_MAX);
	if (!wire_done(body) || requests->waiting >= WAITING_MAX || overloaded)
		return false;
	struct small_request *request = g_new(struct small_request, 1);
	*request = (struct small_request){requests, type, tag, .path = g_strdup(path)};
	requests->waiting++;
	requests->histories_waiting += type != MSG_STATFS;
	if (type == MSG_HISTORY_PUT) {
		request->record = g_byte_array_new();
		wire_put_u32(request->record, HISTORY_FORMAT);
		wire_put_bytes(request->record, history, size);
	}
	if (type == MSG_STATFS)
		workers_run(requests->readers, answer_statfs, done, request);
	else
		workers_run(requests->state_worker, type == MSG_HISTORY_PUT ? put_history : get_histories,
			    done, request);
	return true;
}
