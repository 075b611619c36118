// A device with CUDA's rules and the CPU's memory and kernels. fake_device.py builds and loads it.
//
// An operator on it is run in three steps: its tensors are shown to the CPU as views of the same memory, the CPU's
// kernel runs, and the results are labelled as the device's. A CPU tensor among the arguments is refused wherever CUDA
// would refuse it.

#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/CPUAllocator.h>
#include <torch/library.h>

#include <set>

namespace {

using namespace c10;
using at::Tensor;
using std::optional;

const Device DEVICE(DeviceType::PrivateUse1, 0);
const DispatchKeySet KEYS(DispatchKey::PrivateUse1);
long operations = 0;

// ---- Memory ----

// The memory of a CPU storage under the device's name. The storage lives as long as the pointer.
DataPtr adopt(Storage storage) {
  void* data = storage.mutable_data();
  auto release = [](void* held) { delete static_cast<Storage*>(held); };
  return DataPtr(data, new Storage(std::move(storage)), release, DEVICE);
}

struct FakeAllocator : Allocator {
  DataPtr allocate(size_t bytes) override {
    return adopt(Storage(Storage::use_byte_size_t(), bytes, GetCPUAllocator(), /*resizable=*/true));
  }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
};

FakeAllocator allocator;

Tensor laid_out_like(const Tensor& model, Storage storage, DispatchKey key) {
  auto tensor = at::detail::make_tensor<TensorImpl>(std::move(storage), DispatchKeySet(key), model.dtype());
  tensor.unsafeGetTensorImpl()->set_sizes_and_strides(model.sizes(), model.strides(), model.storage_offset());
  tensor._set_conj(model.is_conj());
  tensor._set_neg(model.is_neg());
  return tensor;
}

Tensor cpu_view(const Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  const auto& held = tensor.storage();
  DataPtr borrowed(held.mutable_data(), kCPU);
  Storage storage(Storage::use_byte_size_t(), held.nbytes(), std::move(borrowed), GetCPUAllocator(), true);
  return laid_out_like(tensor, std::move(storage), DispatchKey::CPU);
}

// ---- CUDA's rules ----

bool contains(const std::string& text, const char* part) { return text.find(part) != std::string::npos; }

bool is_written(const Argument& argument) { return argument.alias_info() && argument.alias_info()->isWrite(); }

// Elementwise operators take a CPU tensor without dimensions as a number. Not all of them have the tag.
bool takes_cpu_scalars(const OperatorHandle& op) {
  static const std::set<std::string> untagged = {
      "aten::where",        "aten::fill_",         "aten::masked_fill_", "aten::index_fill_",
      "aten::floor_divide", "aten::floor_divide_", "aten::rsub",
  };
  const auto& name = op.schema().name();
  return op.hasTag(at::Tag::pointwise) || untagged.count(name) || contains(name, "index_put") ||
         contains(name, "_backward");
}

void check_cpu_argument(const OperatorHandle& op, const Argument& argument, const Tensor& tensor) {
  const auto& name = op.schema().name();
  bool is_index = argument.name() == "indices" && (name == "aten::index" || contains(name, "index_put"));
  bool is_number = tensor.dim() == 0 && !is_written(argument) && takes_cpu_scalars(op);
  TORCH_CHECK(is_index || is_number, "Expected all tensors to be on the same device, but `", argument.name(), "` of ",
              name, " is on the CPU");
}

// ---- Running an operator ----

// The device's tensors in one call, each with the view that the CPU's kernel gets.
class Views {
 public:
  Tensor view_of(const Tensor& tensor) {
    for (auto& [own, view] : pairs_) {
      if (own.is_same(tensor)) return view;
    }
    return pairs_.emplace_back(tensor, cpu_view(tensor)).second;
  }

  // A kernel may resize the tensor that it writes to.
  void follow_resizing() {
    for (auto& [own, view] : pairs_) {
      auto* storage = own.storage().unsafeGetStorageImpl();
      if (view.storage().data() != storage->data()) {
        storage->set_data_ptr_noswap(adopt(view.storage()));
        storage->set_nbytes(view.storage().nbytes());
      }
      if (view.sizes() != own.sizes() || view.strides() != own.strides()) {
        own.unsafeGetTensorImpl()->set_sizes_and_strides(view.sizes(), view.strides(), view.storage_offset());
      }
    }
  }

  Tensor on_device(const Tensor& result) const {
    if (!result.defined()) return result;
    for (auto& [own, view] : pairs_) {
      if (result.is_same(view)) return own;
    }
    for (auto& [own, view] : pairs_) {
      if (result.is_alias_of(view)) return laid_out_like(result, own.storage(), DispatchKey::PrivateUse1);
    }
    const auto& made = result.storage();
    Storage storage(Storage::use_byte_size_t(), made.nbytes(), adopt(made), &allocator, true);
    return laid_out_like(result, std::move(storage), DispatchKey::PrivateUse1);
  }

 private:
  std::vector<std::pair<Tensor, Tensor>> pairs_;
};

void map_tensors(IValue& value, const std::function<Tensor(const Tensor&)>& change) {
  if (value.isTensor()) {
    value = change(value.toTensor());
  } else if (value.isTensorList()) {
    List<Tensor> changed;
    for (const Tensor& tensor : value.toTensorVector()) changed.push_back(change(tensor));
    value = changed;
  } else if (value.isOptionalTensorList()) {
    List<optional<Tensor>> changed;
    for (const auto& tensor : value.toOptionalTensorVector()) {
      changed.push_back(tensor && tensor->defined() ? optional<Tensor>(change(*tensor)) : std::nullopt);
    }
    value = changed;
  }
}

void run_on_cpu(const OperatorHandle& op, torch::jit::Stack* stack) {
  operations++;
  const auto& arguments = op.schema().arguments();
  const size_t first = stack->size() - arguments.size();
  Views views;
  for (size_t place = 0; place < arguments.size(); place++) {
    auto& value = (*stack)[first + place];
    TORCH_CHECK(!value.isGenerator(), op.schema().name(), " was given the CPU's random generator");
    if (value.isDevice()) value = Device(kCPU);
    map_tensors(value, [&](const Tensor& tensor) {
      if (!tensor.defined()) return tensor;
      if (tensor.device().type() == DEVICE.type()) return views.view_of(tensor);
      check_cpu_argument(op, arguments[place], tensor);
      return tensor;
    });
  }
  op.redispatchBoxed(DispatchKeySet(DispatchKey::CPU), stack);
  views.follow_resizing();
  for (size_t place = first; place < stack->size(); place++) {
    map_tensors((*stack)[place], [&](const Tensor& result) { return views.on_device(result); });
  }
}

// ---- The operators that every device must have itself ----

Tensor empty(IntArrayRef size, optional<ScalarType> dtype, optional<Layout>, optional<Device>, optional<bool>,
             optional<MemoryFormat> format) {
  return at::detail::empty_generic(size, &allocator, KEYS, dtype_or_default(dtype), format);
}

Tensor empty_strided(IntArrayRef size, IntArrayRef stride, optional<ScalarType> dtype, optional<Layout>,
                     optional<Device>, optional<bool>) {
  return at::detail::empty_strided_generic(size, stride, &allocator, KEYS, dtype_or_default(dtype));
}

Tensor copy_from(const Tensor& from, const Tensor& to, bool /*non_blocking*/) {
  cpu_view(to).copy_(cpu_view(from));
  return to;
}

Tensor as_strided(const Tensor& tensor, IntArrayRef size, IntArrayRef stride, optional<int64_t> offset) {
  return at::native::as_strided_tensorimpl(tensor, size, stride, offset);
}

Tensor view(const Tensor& tensor, IntArrayRef size) { return at::native::view(tensor, size); }

Tensor reshape_alias(const Tensor& tensor, IntArrayRef size, IntArrayRef stride) {
  return at::native::_reshape_alias(tensor, size, stride);
}

Tensor& set_part(Tensor& tensor, Storage storage, int64_t offset, IntArrayRef size, IntArrayRef stride) {
  auto* inner = tensor.unsafeGetTensorImpl();
  inner->set_storage_keep_dtype(storage);
  if (stride.data()) {
    inner->set_sizes_and_strides(size, stride, offset);
  } else {
    inner->set_sizes_contiguous(size);
  }
  return tensor;
}

Tensor& set_whole(Tensor& tensor, Storage storage) {
  const int64_t elements = storage.nbytes() / tensor.itemsize();
  return set_part(tensor, storage, 0, {elements}, {});
}

// ---- One card with one stream, which is never behind ----

struct Guard : impl::DeviceGuardImplInterface {
  DeviceType type() const override { return DEVICE.type(); }
  DeviceIndex deviceCount() const noexcept override { return 1; }
  Device getDevice() const override { return DEVICE; }
  Device exchangeDevice(Device) const override { return DEVICE; }
  void setDevice(Device) const override {}
  void uncheckedSetDevice(Device) const noexcept override {}
  Stream getStream(Device) const noexcept override { return Stream(Stream::DEFAULT, DEVICE); }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream exchangeStream(Stream stream) const noexcept override { return getStream(stream.device()); }
  bool queryStream(const Stream&) const override { return true; }
  void synchronizeStream(const Stream&) const override {}
  void record(void**, const Stream&, const DeviceIndex, const EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  void destroyEvent(void*, const DeviceIndex) const noexcept override {}
};

struct Hooks : at::PrivateUse1HooksInterface {
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
};

}  // namespace

REGISTER_ALLOCATOR(DeviceType::PrivateUse1, &allocator)
C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&run_on_cpu>());
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("_copy_from", copy_from);
  library.impl("as_strided", ::as_strided);
  library.impl("view", ::view);
  library.impl("_reshape_alias", reshape_alias);
  library.impl("set_.source_Storage_storage_offset", set_part);
  library.impl("set_.source_Storage", set_whole);
}

// The CPU's copy resolves a lazy conjugate or negation itself.
TORCH_LIBRARY_IMPL(aten, Conjugate, library) { library.impl("_copy_from", torch::CppFunction::makeFallthrough()); }
TORCH_LIBRARY_IMPL(aten, Negative, library) { library.impl("_copy_from", torch::CppFunction::makeFallthrough()); }

extern "C" void register_hooks() { at::RegisterPrivateUse1HooksInterface(new Hooks); }
extern "C" long operations_so_far() { return operations; }
