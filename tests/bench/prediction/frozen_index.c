#include "tests/bench/prediction/frozen_index.h"

#include <glib.h>

struct node {
	struct predict_file file;
	uint64_t parent;
	guint position;	   /* among its parent's children */
	guint first, last; /* its own children are this range of `children` */
};

struct frozen_index {
	struct predict_catalogue view;
	const struct predict_catalogue *source;
	GArray *nodes;		   /* by id */
	GArray *children, *newest; /* of struct predict_file */
};

static struct node *node_at(const struct frozen_index *index, uint64_t id)
{
	return &g_array_index(index->nodes, struct node, id < index->nodes->len ? id : 0);
}

static bool find(void *self, uint64_t id, struct predict_file *file)
{
	*file = node_at(self, id)->file;
	return file->id;
}

static uint64_t resolve(void *self, const char *path)
{
	const struct predict_catalogue *source = ((struct frozen_index *)self)->source;
	return source->resolve(source->self, path);
}

static uint64_t parent(void *self, uint64_t id)
{
	return node_at(self, id)->parent;
}

static char *path_of(void *self, uint64_t id)
{
	const struct predict_catalogue *source = ((struct frozen_index *)self)->source;
	return source->path(source->self, id);
}

static bool list(void *self, uint64_t folder, uint64_t first, predict_visit visit, void *context)
{
	const struct frozen_index *index = self;
	const struct node *node = node_at(index, folder);
	guint count = node->last - node->first;
	guint start = parent(self, first) == folder ? node_at(index, first)->position : 0;
	for (guint i = 0; i < count; i++)
		if (!visit(context, &g_array_index(index->children, struct predict_file,
						   node->first + (start + i) % count)))
			return false;
	return true;
}

static bool newest(void *self, predict_visit visit, void *context)
{
	const struct frozen_index *index = self;
	for (guint i = 0; i < index->newest->len; i++)
		if (!visit(context, &g_array_index(index->newest, struct predict_file, i)))
			return false;
	return true;
}

static bool append(void *files, const struct predict_file *file)
{
	g_array_append_vals(files, file, 1);
	return true;
}

static void copy_tree(struct frozen_index *index, struct node node)
{
	const struct predict_catalogue *source = index->source;
	node.first = index->children->len;
	if (node.file.is_folder)
		source->list(source->self, node.file.id, 0, append, index->children);
	node.last = index->children->len;
	g_array_set_size(index->nodes, MAX(index->nodes->len, node.file.id + 1));
	*node_at(index, node.file.id) = node;
	for (guint i = node.first; i < node.last; i++)
		copy_tree(index, (struct node){.file = g_array_index(index->children, struct predict_file, i),
					       .parent = node.file.id,
					       .position = i - node.first});
}

struct frozen_index *frozen_index_new(const struct predict_catalogue *source)
{
	struct frozen_index *index = g_new(struct frozen_index, 1);
	*index = (struct frozen_index){.view = {index, find, resolve, parent, path_of, list, newest},
				       .source = source,
				       .nodes = g_array_new(FALSE, TRUE, sizeof(struct node)),
				       .children = g_array_new(FALSE, FALSE, sizeof(struct predict_file)),
				       .newest = g_array_new(FALSE, FALSE, sizeof(struct predict_file))};
	copy_tree(index, (struct node){.file = {.id = source->resolve(source->self, ""), .is_folder = true}});
	source->newest(source->self, append, index->newest);
	return index;
}

void frozen_index_free(struct frozen_index *index)
{
	g_array_unref(index->nodes);
	g_array_unref(index->children);
	g_array_unref(index->newest);
	g_free(index);
}

const struct predict_catalogue *frozen_index_view(const struct frozen_index *index)
{
	return &index->view;
}
