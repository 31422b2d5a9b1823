// SPDX-License-Identifier: GPL-2.0
/*
 * Where a request goes. The daemon names a server for each datafile's writes, and has a plan for
 * its reads. The module follows them, and asks again when a server calls them outdated, when one is
 * out of reach, and when the plan is old.
 */
#include <linux/log2.h>
#include <linux/slab.h>

#include "io.h"

#define PLAN_PERIOD (PLAIT_PLAN_UNIT * PLAIT_PLAN_UNITS)

static int take_route(struct plait_mount *mount, const struct plait_route *route)
{
	int err = route->writer ? PTR_ERR_OR_ZERO(plait_server_get(mount, route->writer)) : 0;
	unsigned int i;

	for (i = 0; !err && i < PLAIT_MAX_COPIES; i++) {
		if (route->readers[i])
			err = PTR_ERR_OR_ZERO(plait_server_get(mount, route->readers[i]));
		if (route->ends[i] == PLAIT_PLAN_UNITS)
			return err;
	}
	return err ?: -EIO;
}

static bool stripes_valid(const struct plait_access *access)
{
	u32 size = access->stripe_size;

	if (!access->width)
		return !size;
	return access->width <= PLAIT_MAX_WIDTH && is_power_of_2(size) &&
	       size >= PLAIT_BLOCK_SIZE && size <= PLAIT_SEGMENT_SIZE;
}

/* Checks and copies the routes that follow an access, which has size bytes with them. */
struct plait_routes *plait_routes_new(struct plait_mount *mount, const struct plait_access *access,
				      size_t size)
{
	const struct plait_route *given = (const struct plait_route *)(access + 1);
	struct plait_routes *routes;
	unsigned int i;

	if (size < sizeof(*access) || !stripes_valid(access) ||
	    size != sizeof(*access) + access->width * sizeof(*given))
		return ERR_PTR(-EIO);
	for (i = 0; i < access->width; i++) {
		int err = take_route(mount, &given[i]);

		if (err)
			return ERR_PTR(err);
	}
	routes = kmalloc(struct_size(routes, of, access->width), GFP_NOFS);
	if (!routes)
		return ERR_PTR(-ENOMEM);
	routes->planned_at = jiffies;
	memcpy(routes->of, given, access->width * sizeof(*given));
	return routes;
}

/*
 * Swaps routes for the inode's. It refuses those of an older layout, whose first copy may lack this
 * mount's own writes.
 */
bool plait_set_access(struct plait_inode *pi, const struct plait_access *access,
		      struct plait_routes **routes)
{
	lockdep_assert_held(&pi->lock);
	if (access->session == pi->access.session && access->generation < pi->access.generation)
		return false;
	pi->access = *access;
	swap(pi->routes, *routes);
	return true;
}

static unsigned int run_at(const struct plait_route *route, u64 offset)
{
	unsigned int unit = (offset & (PLAN_PERIOD - 1)) / PLAIT_PLAN_UNIT;
	unsigned int run = 0;

	while (route->ends[run] <= unit)
		run++;
	return run;
}

/* How many bytes of a datafile, from an offset on, are read from one server. */
size_t plait_run_length(struct inode *inode, unsigned int datafile, u64 offset)
{
	struct plait_inode *pi = plait_inode(inode);
	size_t length = PLAIT_IO_SIZE;

	spin_lock(&pi->lock);
	if (datafile < pi->access.width) {
		const struct plait_route *route = &pi->routes->of[datafile];

		length = route->ends[run_at(route, offset)] * PLAIT_PLAN_UNIT -
			 (offset & (PLAN_PERIOD - 1));
	}
	spin_unlock(&pi->lock);
	return length;
}

/* One read goes to ask for the next plan, and the others follow the old one meanwhile. */
static bool replans(struct plait_inode *pi)
{
	lockdep_assert_held(&pi->lock);
	if (!pi->access.plan_ms || !READ_ONCE(plait_mount(&pi->vfs)->attended) ||
	    time_before(jiffies, pi->routes->planned_at + msecs_to_jiffies(pi->access.plan_ms)))
		return false;
	pi->routes->planned_at = jiffies;
	return true;
}

static unsigned int pick_strand(const struct plait_request *request, struct plait_server *server)
{
	struct plait_mount *mount = server->mount;

	/* A redial then fences the earlier try. */
	if (request->strand)
		return request->strand->index;
	if (plait_takes_turns(mount->policy, request->io->op == PLAIT_WIRE_READ))
		return plait_next_turn(&server->turn, mount->strands);
	return request->io->handle->own;
}

/* Gives a request its access and its strand. It fails with EAGAIN if a new plan is due first. */
int plait_route(struct plait_request *request)
{
	struct plait_inode *pi = plait_inode(request->io->inode);
	bool reads = request->io->op == PLAIT_WIRE_READ;
	struct plait_server *server;
	bool due = false;
	u32 id = 0;

	spin_lock(&pi->lock);
	if (request->datafile < pi->access.width) {
		const struct plait_route *route = &pi->routes->of[request->datafile];

		id = reads ? route->readers[run_at(route, request->offset)] : route->writer;
		due = reads && !request->retries && replans(pi);
	}
	request->access = pi->access;
	request->accesses = pi->accesses;
	request->shared = reads && pi->lease == PLAIT_SHARED;
	spin_unlock(&pi->lock);
	if (due)
		return -EAGAIN;
	if (!id)
		return -EIO;
	server = xa_load(&plait_mount(&pi->vfs)->servers, id);
	request->strand = &server->strands[pick_strand(request, server)];
	return 0;
}

static int fetch_access(struct plait_inode *pi, u64 accesses, bool outdated)
{
	struct plait_mount *mount = plait_mount(&pi->vfs);
	struct plait_call call = {
		.up.op = PLAIT_OP_REFRESH,
		.up.inode = pi->number,
		.up.offset = i_size_read(&pi->vfs),
		.up.flags = outdated ? PLAIT_REFRESH_OUTDATED : 0,
		.patience = mount->timeout,
	};
	struct plait_routes *routes;
	int err = plait_call(mount, &call);

	if (err)
		return err;
	routes = plait_routes_new(mount, call.body, call.body_size);
	if (!IS_ERR(routes)) {
		spin_lock(&pi->lock);
		/* A mere plan does not count, or it would pass for the layout that others need. */
		if (pi->accesses == accesses && plait_set_access(pi, call.body, &routes))
			pi->accesses += outdated;
		spin_unlock(&pi->lock);
	}
	err = PTR_ERR_OR_ZERO(routes);
	if (!err)
		kfree(routes);
	kvfree(call.body);
	return err;
}

/* Gets a new access, unless one has come since the caller saw this count of them. */
int plait_refresh(struct inode *inode, u64 accesses, bool outdated)
{
	struct plait_inode *pi = plait_inode(inode);
	int err = 0;

	mutex_lock(&pi->refreshing);
	if (READ_ONCE(pi->accesses) == accesses)
		err = fetch_access(pi, accesses, outdated);
	mutex_unlock(&pi->refreshing);
	return err;
}
