/* What people type and save: invitations, sources, URLs, sizes, settings and role lists. */
#include "client-proxy/cli/mount_options.h"
#include "client-proxy/link/source.h"
#include "client-proxy/settings/conf.h"
#include "client-proxy/surrogates/url.h"
#include "common/base/log.h"
#include "common/base/pattern_list.h"
#include "common/base/text.h"
#include "common/base/units.h"
#include "common/proto/exclusions.h"
#include "common/proto/protocol.h"
#include "predict/role_list.h"
#include "tests/fuzz/fuzz.h"

static void take_source(struct reader in)
{
	g_autofree char *text = rest_as_text(&in), *why = NULL;
	struct invitation invitation = {0}, again = {0};
	struct source source;
	if (!source_parse(text, &(struct ssh_choices){0}, &source, &why))
		source_clear(&source);
	else
		g_assert_nonnull(why);
	if (invitation_parse(text, &invitation, NULL))
		return;
	g_autofree char *clean = invitation_format(&invitation);
	g_assert_true(source_is_secret(text));
	g_assert_false(invitation_parse(clean, &again, NULL));
	g_assert_cmpstr(invitation.host, ==, again.host);
	g_assert_cmpmem(invitation.token, TOKEN_SIZE, again.token, TOKEN_SIZE);
}

static void take_word(struct reader in)
{
	g_autofree char *text = rest_as_text(&in), *url = NULL, *token = NULL, *shown = printable(text);
	uint64_t bytes;
	int64_t time;
	g_assert_true(g_utf8_validate(shown, -1, NULL) && !strpbrk(shown, "\n\r\033"));
	if (!parse_size(text, &bytes, NULL))
		format_size(bytes);
	if (!parse_duration(text, &time, NULL))
		g_assert_true(time >= 0 && *format_duration(time).text);
	if (!surrogate_url_parse(text, &url, &token, NULL))
		g_assert_true(g_str_has_prefix(url, "http") && !strpbrk(url, "\r\n"));
}

/* Whatever is moved where the patterns allow it, a name inside it must stay as hidden or visible as it was.
 */
static void take_patterns(struct reader in)
{
	g_autofree char *text = rest_as_text(&in);
	g_autoptr(GPtrArray) faults = g_ptr_array_new_with_free_func(g_free);
	g_auto(GStrv) patterns = pattern_list_parse(text, faults);
	pattern_list_anchor(&patterns, "/mnt", faults);
	if (faults->len)
		return;
	for (char **pattern = patterns; *pattern; pattern++)
		g_free(pattern_doubt(*pattern, "/mnt"));
	struct exclusions *set = exclusions_new(patterns);
	if (!exclusions_match(set, "a/b", false) && !exclusions_match(set, "c", false) &&
	    !exclusions_check_placing(set, S_IFDIR, "a/b", "c"))
		g_assert_true(exclusions_match(set, "a/b/x/y", false) ==
			      exclusions_match(set, "c/x/y", false));
	exclusions_free(set);
}

static void take_settings(struct reader in)
{
	g_auto(GStrv) lines = NULL;
	g_autofree char *why = NULL;
	struct conf *conf;
	if (text_lines(in.data, in.left, &lines, &why) || conf_parse(lines, &conf, &why)) {
		g_assert_nonnull(why);
		return;
	}
	conf_free(conf);
	int index = setting_find("cache.size", NULL);
	g_auto(GStrv) edited = conf_edit(lines, index, "77M");
	g_assert_false(conf_parse(edited, &conf, NULL));
	g_assert_cmpstr(conf->entries[index].text, ==, "77M");
	conf_free(conf);
}

static void take_role_list(struct reader in)
{
	g_autoptr(GArray) lines = NULL;
	if (role_list_parse(in.data, in.left, "/mnt", &lines, NULL))
		return;
	for (guint i = 0; i < lines->len; i++) {
		const struct role_line *line = &g_array_index(lines, struct role_line, i);
		for (unsigned r = 0; r < line->count; r++) {
			g_autofree char *path = g_strconcat("/", line->readings[r].path, "/", NULL);
			g_assert_null(strstr(path, "/../"));
			g_assert_true(line->readings[r].priority <= PRIORITY_MAX);
		}
	}
}

static void take_mount_options(struct reader in)
{
	g_autofree char *text = rest_as_text(&in), *why = NULL;
	g_autoptr(GPtrArray) flags = g_ptr_array_new_null_terminated(2, NULL, TRUE);
	g_ptr_array_add(flags, "options");
	g_ptr_array_add(flags, text);
	struct mount_options options;
	if (mount_options_parse(&(struct invocation){.flags = flags}, &options, &why))
		g_assert_nonnull(why);
	mount_options_clear(&options);
}

enum { SOURCE, WORD, SETTINGS_FILE, ROLE_LIST, MOUNT_OPTIONS, PATTERNS, PARSERS };

void fuzz_one(struct reader in)
{
	static void (*const parsers[])(struct reader) = {take_source,	 take_word,	     take_settings,
							 take_role_list, take_mount_options, take_patterns};
	uint8_t choice = wire_get_u8(&in);
	parsers[choice % PARSERS](in);
}

void fuzz_prepare(void)
{
	g_autofree char *invitation = invitation_format(&(struct invitation){"::1", 7420, {1}, {2}});
	add_text_seed(SOURCE, invitation);
	g_autofree char *wrapped =
		g_strdup_printf("%.4s\n%.60s\n%s", invitation, invitation + 4, invitation + 64);
	add_text_seed(SOURCE, wrapped);
	add_text_seed(SOURCE, "ann@[::1]:~/my files");
	add_text_seed(WORD, "http://token@box.example:7421/prefix/");
	add_text_seed(WORD, "1.5 GiB");
	add_text_seed(WORD, "250ms");
	add_text_seed(MOUNT_OPTIONS, "ro,cache=yes,umask=022,no_readahead,pump_copy=no,ProxyJump=a\\,b");
	add_text_seed(PATTERNS, "[\"/a/*/x\", '**/c/x']; *.{y,z} /mnt/a\\b");
	add_text_seed(ROLE_LIST, "Title\npath;priority\n\"/mnt/a\";9,00;\n");
	for (int i = 0; i < SETTING_COUNT; i++) {
		g_autofree char *line = g_strdup_printf("%s = 10 # why\n", SETTINGS[i].key);
		add_text_seed(SETTINGS_FILE, line);
	}
	for (enum gauge gauge = 0; gauge < GAUGE_COUNT; gauge++) {
		g_autofree char *rule =
			g_strdup_printf("version = 1\r\n[rule low]\nwatch = %s\non = below 10\n"
					"off = above 20\nstaging.enabled = 'off'\n",
					gauge_name(gauge));
		add_text_seed(SETTINGS_FILE, rule);
	}
	add_text_seed(ROLE_LIST, "\xef\xbb\xbf# thesis\r\nChapter 3\n\"a, b\",500\n./x/../y/\t20\n");
	add_seed(g_byte_array_append(seed_for(ROLE_LIST),
				     (const uint8_t *)"\xff\xfe"
						      "a\0\n\0b\0",
				     8));
}
