#include "pump/volumes/file_handle.h"

#include <fcntl.h>

#include "common/proto/protocol.h"

#ifndef AT_HANDLE_FID
#define AT_HANDLE_FID 0x200
#endif

/* From the kernel's fs/overlayfs/overlayfs.h. Overlays store such handles on disk, so the layout holds. */
enum { OVERLAY_HANDLE_TYPE = 0xf8, OVERLAY_FLAGS_AT = 6, OVERLAY_FLAG_UPPER = 4 };

static struct file_handle *get_handle(int folder, const char *name, int flags)
{
	struct file_handle *handle = g_malloc0(sizeof *handle + MAX_HANDLE_SZ);
	handle->handle_bytes = MAX_HANDLE_SZ;
	int mount_id;
	if (name_to_handle_at(folder, name, handle, &mount_id, flags | AT_EMPTY_PATH))
		g_clear_pointer(&handle, g_free);
	return handle;
}

uint64_t file_handle_hash(int folder, const char *name)
{
	g_autofree struct file_handle *handle = get_handle(folder, name, 0);
	return handle ? hash_bytes(handle->f_handle, handle->handle_bytes) : 0;
}

uint64_t overlay_handle_hash(int folder, const char *name, bool *from_lower_layer)
{
	g_autofree struct file_handle *handle = get_handle(folder, name, AT_HANDLE_FID);
	if (!handle || handle->handle_type != OVERLAY_HANDLE_TYPE)
		return 0;
	*from_lower_layer = !(handle->f_handle[OVERLAY_FLAGS_AT] & OVERLAY_FLAG_UPPER);
	return hash_bytes(handle->f_handle, handle->handle_bytes);
}
