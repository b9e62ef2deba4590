#include "client-proxy/link/pump_bundle.h"

#include <errno.h>
#include <sodium.h>
#include <string.h>
#include <zlib.h>

#include "common/base/log.h"

#define PUMP "stagefs-pump"

enum { STEP = 128 * 1024, GZIP_WINDOW = MAX_WBITS + 16, GZIP_MEMORY = 8, NAME_DIGITS = 20 };

struct pump_bundle {
	GPtrArray *files; /* of GMappedFile */
	GString *index;	  /* " OFFSET LENGTH NAME" for each */
	size_t size;
	char *name;

	z_stream gzip;
	GByteArray *packed;
	size_t file, offset; /* how far it is packed */
};

/* The one that was installed with this program, or else the first on the PATH. */
static char *find_pump(void)
{
	g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
	g_autofree char *folder = g_path_get_dirname(self ? self : "/");
	g_autofree char *beside = g_build_filename(folder, PUMP, NULL);
	return g_file_test(beside, G_FILE_TEST_IS_EXECUTABLE) ? g_steal_pointer(&beside)
							      : g_find_program_in_path(PUMP);
}

static int add_file(struct pump_bundle *bundle, const char *name, const char *path, char **why)
{
	if (name[strspn(name, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "._+-")])
		return fail(why, -EINVAL, "our " PUMP " needs '%s', which cannot be copied", name);
	GMappedFile *file = g_mapped_file_new(path, FALSE, NULL);
	if (!file)
		return fail(why, -EIO, "our " PUMP " needs %s, which cannot be read here", name);
	size_t size = g_mapped_file_get_length(file);
	g_ptr_array_add(bundle->files, file);
	g_string_append_printf(bundle->index, " %zu %zu %s", bundle->size, size, name);
	bundle->size += size;
	return 0;
}

/* The loader prints "NAME => PATH (ADDRESS)" for each library, and "PATH (ADDRESS)" for itself. */
static int add_libraries(struct pump_bundle *bundle, char *pump, char **why)
{
	g_auto(GStrv) environment = g_environ_setenv(g_get_environ(), "LD_TRACE_LOADED_OBJECTS", "1", TRUE);
	environment = g_environ_unsetenv(environment, "LD_PRELOAD");
	g_autofree char *listing = NULL;
	g_spawn_sync(NULL, (char *[]){pump, NULL}, environment, G_SPAWN_STDERR_TO_DEV_NULL, NULL, NULL,
		     &listing, NULL, NULL, NULL);
	g_auto(GStrv) lines = g_strsplit(listing ? listing : "", "\n", -1);
	int error = 0;
	bool has_loader = false;
	for (char **line = lines; *line && !error; line++) {
		char *address = g_strrstr(g_strstrip(*line), " (0x");
		if (address)
			*address = '\0';
		g_auto(GStrv) halves = g_strsplit(*line, " => ", 2);
		if (**line == '/' && g_str_has_prefix(strrchr(halves[0], '/'), "/ld")) {
			has_loader = true;
			error = add_file(bundle, "ld.so", halves[0], why);
		} else if (**line && **line != '/' && halves[1]) {
			error = add_file(bundle, halves[0], halves[1], why);
		}
	}
	if (!error && !has_loader)
		return fail(why, -ENOEXEC, "the libraries of our %s cannot be listed", pump);
	return error;
}

static char *make_name(const struct pump_bundle *bundle)
{
	crypto_generichash_state state;
	uint8_t hash[crypto_generichash_BYTES];
	char digits[2 * sizeof hash + 1];
	crypto_generichash_init(&state, NULL, 0, sizeof hash);
	crypto_generichash_update(&state, (const uint8_t *)bundle->index->str, bundle->index->len);
	for (guint i = 0; i < bundle->files->len; i++)
		crypto_generichash_update(
			&state, (const uint8_t *)g_mapped_file_get_contents(bundle->files->pdata[i]),
			g_mapped_file_get_length(bundle->files->pdata[i]));
	crypto_generichash_final(&state, hash, sizeof hash);
	g_autofree char *sender = g_strconcat(g_get_user_name(), "@", g_get_host_name(), NULL);
	g_autofree char *sender_hash = g_compute_checksum_for_string(G_CHECKSUM_SHA256, sender, -1);
	return g_strdup_printf("pump-%.8s-%.*s", sender_hash, NAME_DIGITS,
			       sodium_bin2hex(digits, sizeof digits, hash, sizeof hash));
}

struct pump_bundle *pump_bundle_new(char **why)
{
	g_autofree char *pump = find_pump();
	if (!pump) {
		fail(why, -ENOENT, "this machine has none to copy there");
		return NULL;
	}
	struct pump_bundle *bundle = g_new0(struct pump_bundle, 1);
	bundle->files = g_ptr_array_new_with_free_func((GDestroyNotify)g_mapped_file_unref);
	bundle->index = g_string_new(NULL);
	if (add_file(bundle, PUMP, pump, why) || add_libraries(bundle, pump, why))
		g_clear_pointer(&bundle, pump_bundle_free);
	else
		bundle->name = make_name(bundle);
	return bundle;
}

void pump_bundle_free(struct pump_bundle *bundle)
{
	if (bundle->packed) {
		deflateEnd(&bundle->gzip);
		g_byte_array_unref(bundle->packed);
	}
	g_ptr_array_unref(bundle->files);
	g_string_free(bundle->index, TRUE);
	g_free(bundle->name);
	g_free(bundle);
}

const char *pump_bundle_name(const struct pump_bundle *bundle)
{
	return bundle->name;
}

static void compress_piece(struct pump_bundle *bundle, char *data, size_t size, int flush)
{
	z_stream *gzip = &bundle->gzip;
	uint8_t out[32 * 1024];
	gzip->next_in = (uint8_t *)data;
	gzip->avail_in = size;
	do {
		gzip->next_out = out;
		gzip->avail_out = sizeof out;
		deflate(gzip, flush);
		g_byte_array_append(bundle->packed, out, sizeof out - gzip->avail_out);
	} while (!gzip->avail_out);
}

const GByteArray *pump_bundle_pack(struct pump_bundle *bundle)
{
	if (!bundle->packed) {
		bundle->packed = g_byte_array_new();
		if (deflateInit2(&bundle->gzip, Z_BEST_SPEED, Z_DEFLATED, GZIP_WINDOW, GZIP_MEMORY,
				 Z_DEFAULT_STRATEGY))
			g_error("out of memory");
	}
	if (bundle->file == bundle->files->len) {
		compress_piece(bundle, NULL, 0, Z_FINISH);
		g_autofree char *head = g_strdup_printf("%u%s\n", bundle->packed->len, bundle->index->str);
		return g_byte_array_prepend(bundle->packed, (const uint8_t *)head, strlen(head));
	}
	GMappedFile *file = bundle->files->pdata[bundle->file];
	size_t left = g_mapped_file_get_length(file) - bundle->offset;
	if (left)
		compress_piece(bundle, g_mapped_file_get_contents(file) + bundle->offset, MIN(left, STEP),
			       Z_NO_FLUSH);
	bundle->offset = left > STEP ? bundle->offset + STEP : 0;
	bundle->file += left <= STEP;
	return NULL;
}
