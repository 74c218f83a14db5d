/* A store on a Boost.Interprocess mapped file. With NODE_POOL=1, blocks of PAYLOAD_SIZE come from
 * its shared node allocator, which its manual offers for many small objects of one size. */
#include <boost/interprocess/allocators/node_allocator.hpp>
#include <boost/interprocess/managed_mapped_file.hpp>
#include <optional>

#include "bench/c/store.h"

namespace ipc = boost::interprocess;

struct node {
    uint64_t words[PAYLOAD_SIZE / 8];
};

static std::optional<ipc::managed_mapped_file> file;
static std::optional<ipc::node_allocator<node, ipc::managed_mapped_file::segment_manager>> nodes;
static ipc::offset_ptr<void> *table;

void store_create(const char *path, uint64_t links, uint64_t bytes, size_t size)
{
    file.emplace(ipc::create_only, path, (1U << 20) + links * sizeof *table + 2 * bytes);
    table = file->construct<ipc::offset_ptr<void>>("links")[links]();
    if (bench_option("NODE_POOL", 0)) {
        REQUIRE(size == sizeof(node));
        nodes.emplace(file->get_segment_manager());
    }
}

void store_close(void)
{
    nodes.reset();
    REQUIRE(file->check_sanity());
    file.reset();
}

void store_allocate(uint64_t link, size_t size, size_t stamped, uint64_t stamp)
{
    void *block = nodes ? nodes->allocate_one().get() : file->allocate(size);
    stamp_fill(block, stamped, stamp);
    table[link] = block;
}

void store_free(uint64_t link)
{
    if (nodes)
        nodes->deallocate_one(static_cast<node *>(table[link].get()));
    else
        file->deallocate(table[link].get());
    table[link] = nullptr;
}

void *store_block(uint64_t link)
{
    return table[link].get();
}
